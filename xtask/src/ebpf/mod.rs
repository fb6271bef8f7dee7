//! `build-ebpf`: builds the kernel programs into `ebpf/dist/`, where the daemon embeds them from.

mod stamp;
mod toolchain;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, bail};
use toolchain::Toolchain;

use crate::host::{self, Run};

const TARGET: &str = "bpfel-unknown-none";
const OBJECT: &str = "ebpf/dist/inplay.o";

/// Rebuilds the committed eBPF object, installing its toolchain if need be
#[derive(Debug, Default, clap::Args)]
pub struct Args {
    /// Check the formatting and lints of ebpf/ instead
    #[arg(long)]
    pub lint: bool,
}

impl Args {
    pub fn run(self) -> Result<()> {
        if self.lint { lint(host::workspace()) } else { build(host::workspace()) }
    }
}

/// Lints for the host, since only that target is sure to have both clippy and a standard library.
fn lint(root: &Path) -> Result<()> {
    cargo(root).args(["fmt", "--check"]).run()?;
    cargo(root).args(["clippy", "--locked", "--", "-D", "warnings"]).run()
}

fn build(root: &Path) -> Result<()> {
    let toolchain = Toolchain::find_or_install()?;
    let mut command = toolchain.build(cargo(root));
    command.args(["--release", "--locked", "--target", TARGET]);
    command.arg("--config").arg(format!("target.{TARGET}.rustflags = {:?}", remappings(root, &toolchain)?));
    command.run()?;

    let built = root.join("target/ebpf").join(TARGET).join("release/inplay-ebpf");
    strip(&toolchain, &built, &root.join(OBJECT))?;
    stamp::write(root)?;
    eprintln!("wrote {OBJECT}");
    Ok(())
}

/// Keeps of the debug information only the types of functions, which the verifier needs.
///
/// Line information has to go: the kernel refuses the two entries for one instruction that an empty
/// assembly block leaves. To find the source of an instruction, disassemble `built`.
fn strip(toolchain: &Toolchain, built: &Path, stripped: &Path) -> Result<()> {
    let section = built.with_extension("btf-ext");
    let objcopy = |option: &str| {
        let mut command = toolchain.llvm("llvm-objcopy");
        command.args(["--strip-debug", "--remove-section=.rel.BTF.ext"]);
        command.arg(format!("{option}=.BTF.ext={}", section.display())).arg(built).arg(stripped).run()
    };
    objcopy("--dump-section")?;
    let mut bytes = fs::read(&section)?;
    // After its own length, the header has an offset and a length for functions, lines and relocations.
    let header: Vec<u32> = bytes.as_chunks().0.iter().take(8).map(|word| u32::from_le_bytes(*word)).collect();
    let [_, 32, 0, functions, _, _, _, 0] = header[..] else {
        bail!("unexpected .BTF.ext header {header:?}")
    };
    bytes[16..32].copy_from_slice([functions, 0, functions, 0].map(u32::to_le_bytes).as_flattened());
    fs::write(&section, &bytes[..32 + functions as usize])?;
    objcopy("--update-section")
}

/// Flags that keep this machine's paths out of the object.
fn remappings(root: &Path, toolchain: &Toolchain) -> Result<Vec<String>> {
    let cargo_home = env::var_os("CARGO_HOME")
        .map_or_else(|| Ok(home()?.join(".cargo")), |path| anyhow::Ok(path.into()))?;
    let registries = fs::read_dir(cargo_home.join("registry/src")).into_iter().flatten().flatten();
    let mut paths = vec![(root.to_owned(), "inplay"), (toolchain.sysroot().to_owned(), "rust")];
    paths.extend(registries.map(|registry| (registry.path(), "crates")));
    Ok(paths.iter().map(|(path, name)| format!("--remap-path-prefix={}={name}", path.display())).collect())
}

/// Cargo in `ebpf/`, free of the settings of the build that started this task.
fn cargo(root: &Path) -> Command {
    let mut command = Command::new("cargo");
    command.current_dir(root.join("ebpf")).env("CARGO_TARGET_DIR", root.join("target/ebpf"));
    // Inline assembly for eBPF is not stable yet.
    command.env("RUSTC_BOOTSTRAP", "1");
    // With less debug information the kernel refuses the BTF, and then verifies each function once for every call.
    command.env_remove("CARGO_PROFILE_RELEASE_DEBUG");
    for inherited in ["RUSTFLAGS", "CARGO_ENCODED_RUSTFLAGS", "RUSTC", "RUSTC_WRAPPER"] {
        command.env_remove(inherited);
    }
    command
}

fn home() -> Result<PathBuf> {
    env::home_dir().context("there is no home directory")
}
