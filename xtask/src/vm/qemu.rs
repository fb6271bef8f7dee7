//! Booting a guest and hearing its verdicts.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::kernel::Kernel;
use super::steps::Steps;

/// Whatever follows `panic` only saves time. Without `norandmaps`, for one, QEMU would meet each program's
/// code at a new address every time that it runs.
const KERNEL_ARGUMENTS: &str = "console=ttyS0 no_timer_check panic=-1 quiet norandmaps mitigations=off \
    init_on_alloc=0 cryptomgr.notests tsc=reliable";

pub struct Guest {
    pub initramfs: PathBuf,
    /// A guest without disks has no network cards either, and cannot reboot.
    pub disks: Vec<PathBuf>,
    pub steps: Steps,
}

impl Guest {
    /// Runs it until it powers off, showing what it prints. Returns the steps that it does not say passed.
    pub fn run(&self, kernel: &Kernel, console: &Path, timeout: Duration) -> Result<Vec<String>> {
        let mut qemu = self.command(kernel, timeout);
        qemu.arg("-serial").arg(format!("file:{}", console.display())).args(["-serial", "stdio"]);
        let mut guest =
            qemu.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().context("cannot start QEMU")?;
        let (start, mut failed) = (Instant::now(), self.steps.names().to_vec());
        for line in BufReader::new(guest.stdout.take().context("QEMU has no output")?).split(b'\n') {
            let line = line?;
            let line = String::from_utf8_lossy(&line);
            let line = line.trim_end();
            if line.starts_with("=== ") {
                println!("{line} [{} s]", start.elapsed().as_secs());
            } else {
                println!("{line}");
            }
            failed.retain(|step| line.strip_prefix("=== passed: ") != Some(step));
        }
        let status = guest.wait()?;
        if !status.success() {
            eprintln!("xtask: QEMU was cut short or ran out of time ({status})");
        }
        Ok(failed)
    }

    fn command(&self, kernel: &Kernel, timeout: Duration) -> Command {
        let mut qemu = Command::new("timeout");
        qemu.arg("--foreground").arg(timeout.as_secs().to_string()).arg("qemu-system-x86_64");
        qemu.args(["-nodefaults", "-display", "none", "-accel", "tcg", "-smp", "2", "-m", "2G"]);
        qemu.args(["-cpu", "qemu64,+rdrand", "-append", KERNEL_ARGUMENTS]);
        qemu.arg("-kernel").arg(&kernel.image).arg("-initrd").arg(&self.initramfs);
        if self.disks.is_empty() {
            qemu.arg("-no-reboot");
            return qemu;
        }
        for disk in &self.disks {
            // A snapshot lasts through the guest's reboots, and leaves the cached root as it was.
            let file = disk.to_string_lossy().replace(',', ",,");
            qemu.arg("-drive").arg(format!("file={file},format=raw,if=virtio,snapshot=on"));
        }
        // Two cards on one hub that joins nothing else: one to filter, and one to send from.
        for card in ["filtered", "peer"] {
            qemu.arg("-netdev").arg(format!("hubport,id={card},hubid=0"));
            qemu.arg("-device").arg(format!("virtio-net-pci,netdev={card},romfile="));
        }
        qemu
    }
}
