//! Finds or installs a Rust compiler that has the eBPF target, and the linker for it.
//!
//! What is installed goes to `~/.cache/inplay`: Debian's compiler would conflict with rustup's if it were
//! installed as a package.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};

use super::{TARGET, home};
use crate::host::{self, Run, Tool, tool};

const LLVM: &str = "/usr/lib/llvm-22/bin";
const LLVM_TOOLS: Tool = tool("llvm-22", "/usr/lib/llvm-22/bin/llvm-objcopy");
const LINKER_NEEDS: &[Tool] = &[
    LLVM_TOOLS,
    tool("llvm-22-dev", "/usr/lib/llvm-22/lib/libLLVMCore.a"),
    tool("libpolly-22-dev", "/usr/lib/llvm-22/lib/libPolly.a"),
    tool("libzstd-dev", "/usr/include/zstd.h"),
];
const COMPILER: [&str; 3] = ["rustc-web", "libstd-rust-web-dev", "libstd-rust-web-dev-bpf"];

pub struct Toolchain {
    cache: PathBuf,
    compiler: Compiler,
}

enum Compiler {
    /// Debian's, unpacked at this sysroot, with a prebuilt library for the target.
    Debian(PathBuf),
    /// rustup's nightly at this sysroot, which builds the library from source.
    Nightly(PathBuf),
}

impl Toolchain {
    pub fn find_or_install() -> Result<Self> {
        let cache = env::var_os("XDG_CACHE_HOME")
            .map_or_else(|| Ok(home()?.join(".cache")), |path| anyhow::Ok(path.into()))?;
        let cache = cache.join("inplay");
        let debian = cache.join("rust/usr");
        let compiler = if debian.join("lib/rustlib").join(TARGET).exists() {
            Compiler::Debian(debian)
        } else if let Some(sysroot) = nightly_with_sources() {
            Compiler::Nightly(sysroot)
        } else {
            unpack_compiler(&cache).context(
                "cannot get Debian's rustc-web; `rustup toolchain install nightly -c rust-src` would do too",
            )?;
            Compiler::Debian(debian)
        };
        let toolchain = Self { cache, compiler };
        if toolchain.llvm("bpf-linker").arg("--version").output().is_err() {
            toolchain.install_linker().context("cannot install bpf-linker")?;
        }
        Ok(toolchain)
    }

    pub fn sysroot(&self) -> &Path {
        let (Compiler::Debian(sysroot) | Compiler::Nightly(sysroot)) = &self.compiler;
        sysroot
    }

    /// Makes `cargo` a `cargo build` with this toolchain.
    pub fn build(&self, mut cargo: Command) -> Command {
        cargo.env("PATH", self.path());
        match &self.compiler {
            Compiler::Nightly(_) => cargo.args(["+nightly", "build", "-Zbuild-std=core"]),
            Compiler::Debian(sysroot) => {
                let libraries = sysroot.join(format!("lib/{}-linux-gnu", env::consts::ARCH));
                cargo.env("RUSTC", sysroot.join("bin/rustc")).env("LD_LIBRARY_PATH", libraries).arg("build")
            }
        };
        cargo
    }

    /// A command that finds LLVM's tools and the linker.
    pub fn llvm(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.env("PATH", self.path());
        command
    }

    fn path(&self) -> String {
        format!("{}:{LLVM}:{}", self.cache.join("bin").display(), env::var("PATH").unwrap_or_default())
    }

    fn install_linker(&self) -> Result<()> {
        host::install(LINKER_NEEDS)?;
        let mut cargo = self.llvm("cargo");
        cargo.args([
            "install",
            "bpf-linker",
            "--version",
            "~0.13",
            "--no-default-features",
            "--features",
            "llvm-22",
        ]);
        cargo.arg("--root").arg(&self.cache).run()
    }
}

fn nightly_with_sources() -> Option<PathBuf> {
    let output =
        Command::new("rustup").args(["run", "nightly", "rustc", "--print", "sysroot"]).output().ok()?;
    let sysroot = PathBuf::from(String::from_utf8(output.stdout).ok()?.trim());
    (output.status.success() && sysroot.join("lib/rustlib/src/rust/library").exists()).then_some(sysroot)
}

fn unpack_compiler(cache: &Path) -> Result<()> {
    // The compiler is linked against this LLVM.
    host::install(&[LLVM_TOOLS])?;
    host::prepare_apt(&COMPILER)?;
    fs::create_dir_all(cache)?;
    let (downloads, unpacked) = (tempfile::tempdir_in(cache)?, tempfile::tempdir_in(cache)?);
    Command::new("apt-get")
        .arg("download")
        .args(COMPILER)
        .arg(runtime_package()?)
        .current_dir(&downloads)
        .run()?;
    for package in fs::read_dir(&downloads)? {
        Command::new("dpkg-deb").arg("--extract").arg(package?.path()).arg(unpacked.path()).run()?;
    }
    // Only a complete toolchain gets the name that is looked for.
    Ok(fs::rename(unpacked.keep(), cache.join("rust"))?)
}

/// The package of the compiler's shared library, whose name holds its version.
fn runtime_package() -> Result<String> {
    let text = Command::new("apt-cache").args(["depends", "libstd-rust-web-dev"]).read()?;
    let package = text.split_whitespace().find(|word| word.starts_with("libstd-rust-web-1."));
    package.map(str::to_owned).context("libstd-rust-web-dev depends on no runtime library")
}
