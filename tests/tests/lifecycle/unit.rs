//! The unit and the package's scripts, as far as they can be tried without systemd.

use std::os::unix::fs::PermissionsExt;

use inplay_tests::{binary, wait_for};

use super::*;

#[test]
fn under_the_units_capabilities_it_reads_what_root_reads_and_under_fewer_it_says_why_not() {
    let units = unit_setting("CapabilityBoundingSet").replace("CAP_", ",+").replace(' ', "").to_lowercase();
    for (capabilities, code) in [(&*units, 0), (",+bpf,+net_admin,+perfmon", 1)] {
        let site = Site::new();
        let mut daemon = site.serve(&allowing(&[1]), &[("ports.txt", "2\n")]);
        daemon.kill();
        let mut run = site.gateway.command("setpriv");
        run.arg(format!("--bounding-set=-all{capabilities}")).arg(binary()).args(["run", "--config"]);
        let _confined = run.arg(daemon.directory().join("inplay.toml")).start();
        wait_for("the daemon", || site.gateway.inplay(["status"]).finish().code == Some(0));
        site.gateway.sh(&format!(
            "cd {}; chown 65534:65534 ports.txt; chmod 600 ports.txt",
            daemon.directory().display()
        ));
        daemon.write_policy("default drop\nset open = file \"ports.txt\"\naccept proto udp dport @open\n");
        let reload = site.inplay("reload", code);
        assert_eq!(reload.stderr.contains("CAP_DAC_READ_SEARCH"), code == 1);
        assert_eq!(site.wire.open(), [2 - code as u16]);
    }
}

#[test]
fn an_installation_starts_the_daemon_and_an_upgrade_only_restarts_one_that_runs() {
    let host = Netns::quiet();
    let tools = tempfile::tempdir().unwrap();
    for (tool, script) in [
        ("deb-systemd-invoke", "echo \"$1\" >> /run/invoked"),
        ("deb-systemd-helper", ""),
        ("systemctl", ""),
        ("inplay", ""),
    ] {
        fs::write(tools.path().join(tool), format!("#!/bin/sh\n{script}\n")).unwrap();
        fs::set_permissions(tools.path().join(tool), fs::Permissions::from_mode(0o755)).unwrap();
    }
    let invoked = |scripts: &[&str]| {
        let scripts: String =
            scripts.iter().map(|script| format!("sh ../packaging/debian/{script}; ")).collect();
        let path = tools.path().display();
        host.sh(&format!(
            "PATH={path}:$PATH; mkdir -p /run/systemd/system; {scripts} xargs </run/invoked; rm /run/invoked"
        ))
    };
    assert_eq!(invoked(&["postinst configure"]), "restart\n");
    assert_eq!(invoked(&["prerm upgrade 2", "postinst configure 1"]), "try-restart\n");
    assert_eq!(invoked(&["prerm remove", "postinst configure 1"]), "stop restart\n");
    assert_eq!(invoked(&["prerm upgrade 2", "postinst abort-upgrade 2"]), "try-restart\n");
}
