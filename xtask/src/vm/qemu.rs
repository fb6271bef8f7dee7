//! Booting the guest and hearing its verdicts.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};

/// Runs the guest until it powers off, showing what it prints. Returns the steps that it says passed.
pub fn boot(root: &Path, payload: &Path, console: &Path, timeout: Duration) -> Result<Vec<String>> {
    let mut qemu = Command::new("timeout");
    qemu.arg("--foreground").arg(timeout.as_secs().to_string()).arg("qemu-system-x86_64");
    qemu.args(["-nodefaults", "-display", "none", "-accel", "tcg", "-smp", "2", "-m", "3G"]);
    qemu.arg("-kernel").arg(root.join("vmlinuz")).arg("-initrd").arg(root.join("initrd.img"));
    qemu.args(["-append", "root=/dev/vda rw console=ttyS0 net.ifnames=0 mitigations=off cryptomgr.notests"]);
    for disk in [&root.join("root.img"), payload] {
        // A snapshot lasts through the guest's reboots, and leaves the cached root as it was.
        let file = disk.to_string_lossy().replace(',', ",,");
        qemu.arg("-drive").arg(format!("file={file},format=raw,if=virtio,snapshot=on"));
    }
    // Two cards on one hub that joins nothing else: one to filter, and one to send from.
    for card in ["filtered", "peer"] {
        qemu.arg("-netdev").arg(format!("hubport,id={card},hubid=0"));
        qemu.arg("-device").arg(format!("virtio-net-pci,netdev={card},romfile="));
    }
    qemu.args(["-device", "virtio-rng-pci"]);
    qemu.arg("-serial").arg(format!("file:{}", console.display())).args(["-serial", "stdio"]);

    let mut guest = qemu.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().context("cannot start QEMU")?;
    let mut passed = Vec::new();
    for line in BufReader::new(guest.stdout.take().context("QEMU has no output")?).split(b'\n') {
        let line = line?;
        let line = String::from_utf8_lossy(&line);
        println!("{}", line.trim_end());
        passed.extend(line.trim_end().strip_prefix("=== passed: ").map(str::to_owned));
    }
    let status = guest.wait()?;
    if !status.success() {
        eprintln!("xtask: QEMU was cut short or ran out of time ({status})");
    }
    Ok(passed)
}
