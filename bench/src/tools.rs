//! What the benchmark takes from the machine: Debian's packages, C compilers, CPUs and scratch space.

use std::fmt::Display;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{fs, thread};

use anyhow::{Context, Result, bail, ensure};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use tempfile::TempDir;

/// A Debian package, and a file that shows it to be installed.
#[derive(Clone, Copy)]
pub struct Package(pub &'static str, pub &'static str);

/// Installs those of `packages` that are missing, or fails with their names.
pub fn install(packages: &[Package]) -> Result<()> {
    let missing = packages.iter().filter(|package| !Path::new(package.1).exists());
    let missing: Vec<_> = missing.map(|package| package.0).collect();
    if missing.is_empty() {
        return Ok(());
    }
    eprintln!("installing {}", missing.join(" "));
    let apt = || {
        let mut command = Command::new("apt-get");
        command.env("DEBIAN_FRONTEND", "noninteractive");
        command
    };
    output(apt().arg("update"))
        .and_then(|_| output(apt().args(["install", "-y", "--no-install-recommends"]).args(&missing)))
        .with_context(|| format!("install these Debian packages: {}", missing.join(" ")))?;
    Ok(())
}

/// Runs a command that must succeed, and returns what it printed.
pub fn output(command: &mut Command) -> Result<String> {
    // Errors end up in the manual, where a path would mean nothing.
    let program = command.get_program().to_string_lossy().rsplit('/').take(1).collect::<String>();
    let output = command.stdin(Stdio::null()).output().with_context(|| format!("cannot run {program}"))?;
    if !output.status.success() {
        let said: String = String::from_utf8_lossy(&output.stderr).trim().chars().take(600).collect();
        bail!("{program} failed ({}): {said}", output.status);
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Macros for a C program, so that its sizes are stated once, in Rust.
pub type Defines<'a> = [(&'a str, &'a dyn Display)];

/// A directory that lasts for the run.
pub struct Scratch(TempDir);

impl Scratch {
    pub fn new() -> Result<Self> {
        Ok(Self(tempfile::Builder::new().prefix("inplay-bench").tempdir()?))
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> Result<PathBuf> {
        let path = self.0.path().join(name);
        fs::write(&path, contents).with_context(|| format!("cannot write {}", path.display()))?;
        Ok(path)
    }

    /// Compiles C to an eBPF object.
    pub fn bpf_object(&self, source: &str, defines: &Defines) -> Result<Vec<u8>> {
        install(&[
            Package("clang", "/usr/bin/clang"),
            Package("libbpf-dev", "/usr/include/bpf/bpf_helpers.h"),
        ])?;
        let headers = format!("-I/usr/include/{}-linux-gnu", std::env::consts::ARCH);
        Ok(fs::read(self.compile("clang", source, defines, &["-target", "bpf", "-g", "-c", &headers])?)?)
    }

    /// Compiles C once for each set of macros, and returns where the result is.
    pub fn compile(
        &self,
        compiler: &str,
        source: &str,
        defines: &Defines,
        flags: &[&str],
    ) -> Result<PathBuf> {
        let defines: Vec<_> = defines.iter().map(|(name, value)| format!("-D{name}={value}")).collect();
        let mut hasher = DefaultHasher::new();
        (source, &defines).hash(&mut hasher);
        let built = self.0.path().join(format!("{:x}", hasher.finish()));
        if !built.exists() {
            let source = self.write("source.c", source)?;
            output(
                Command::new(compiler).arg("-O2").args(defines).arg(source).arg("-o").arg(&built).args(flags),
            )?;
        }
        Ok(built)
    }
}

/// A CPU that this process may use.
#[derive(Clone, Copy, Debug)]
pub struct Cpu(pub usize);

impl Cpu {
    /// The last first, since the first tends to serve the interrupts.
    pub fn all() -> Result<Vec<Self>> {
        let allowed = sched_getaffinity(Pid::this())?;
        let cpus: Vec<_> =
            (0..CpuSet::count()).rev().filter(|cpu| allowed.is_set(*cpu) == Ok(true)).collect();
        ensure!(!cpus.is_empty(), "no CPU is available");
        Ok(cpus.into_iter().map(Self).collect())
    }

    /// Runs `work` on a thread that stays on this CPU.
    pub fn run<T: Send>(self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let pinned = move || {
            let mut only = CpuSet::new();
            only.set(self.0)?;
            sched_setaffinity(Pid::from_raw(0), &only)?;
            work()
        };
        thread::scope(|scope| scope.spawn(pinned).join())
            .unwrap_or_else(|cause| std::panic::resume_unwind(cause))
    }
}

/// The most memory that a running process has held, in bytes.
pub fn peak_memory(pid: u32) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}

/// The processor and the kernel, in words.
pub fn machine() -> Result<String> {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo")?;
    let model = cpuinfo.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let release = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    Ok(format!(
        "{} CPUs of {}{}, Linux {}",
        Cpu::all()?.len(),
        model.map_or(std::env::consts::ARCH, |(_, model)| model),
        if cpuinfo.contains(" hypervisor") { " in a virtual machine" } else { "" },
        release.trim().split('-').next().unwrap_or_default(),
    ))
}
