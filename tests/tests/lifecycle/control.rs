use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::UnixStream;

use inplay_tests::binary;
use nix::unistd::{Gid, Group};

use super::*;

const NOBODY: u32 = 65534;

#[test]
fn a_group_may_read_and_only_root_may_change() {
    let site = Site::new();
    let daemon = site.serve(&allowing(&[1]), &[]);
    // The checkout may lie where other users cannot go.
    site.gateway.sh(&format!("touch /run/program; mount --bind '{}' /run/program", binary().display()));
    let as_nobody = |gid: u32, args: &str, code| {
        let mut command = site.gateway.command("setpriv");
        command
            .args([format!("--reuid={NOBODY}"), format!("--regid={gid}")])
            .args(["--clear-groups", "/run/program"]);
        command.args(args.split(' ')).exits(code).stderr
    };
    assert_says(as_nobody(NOBODY, "status", 1), "takes root");

    let group = Group::from_gid(Gid::from_raw(NOBODY)).unwrap().expect("no group for nobody").name;
    write(&daemon, "inplay.toml", &format!("{SETTINGS}control.group = '{group}'\n"));
    site.inplay("reload", 0);
    for question in ["status", "stats", "flows", "history"] {
        as_nobody(NOBODY, question, 0);
        assert_says(as_nobody(NOBODY - 1, question, 1), "takes root");
    }
    for change in [
        "reload",
        "reload --lists",
        "show",
        "reload --dry-run",
        "confirm",
        "rollback",
        "detach",
        "flows --flush",
    ] {
        assert_says(as_nobody(NOBODY, change, 1), "only root may");
    }
    assert_eq!(site.wire.open(), [1]);

    write(&daemon, "inplay.toml", &format!("{SETTINGS}control.group = 'no-such-group'\n"));
    assert_says(site.inplay("reload", 0).stderr, "no such group");
    assert_says(as_nobody(NOBODY, "status", 1), "takes root");
}

#[test]
fn silent_and_garbled_clients_hold_nobody_up() {
    let site = Site::new();
    let _daemon = site.serve(&allowing(&[1]), &[]);
    let connect = || site.gateway.run(|| UnixStream::connect("/run/inplay/control.sock")).unwrap();
    let _silent: Vec<_> = (0..20).map(|_| connect()).collect();
    for (request, reason) in [("hello\n", "cannot read"), ("{\"version\":9}\n", "speaks version 1")] {
        let (mut stream, mut answer) = (connect(), String::new());
        stream.write_all(request.as_bytes()).unwrap();
        stream.read_to_string(&mut answer).unwrap();
        assert_says(answer, reason);
    }
    site.inplay("reload", 0);
}

#[test]
fn the_metrics_address_follows_the_settings() {
    let site = Site::new();
    let daemon = site.serve(&allowing(&[1]), &[]);
    let listens = |address: &str| site.gateway.run(|| TcpStream::connect(address)).is_ok();
    let reload = |address: &str, code| {
        write(&daemon, "inplay.toml", &format!("{SETTINGS}metrics.listen = '{address}'\n"));
        site.inplay("reload", code).stderr
    };
    reload("0.0.0.0:9001", 0);
    assert!(listens("127.0.0.2:9001"));
    reload("127.0.0.1:9001", 0);
    assert!(listens("127.0.0.1:9001") && !listens("127.0.0.2:9001"));

    let _taken = site.gateway.run(|| TcpListener::bind("127.0.0.1:9002")).unwrap();
    assert_says(reload("127.0.0.1:9002", 1), "cannot serve metrics");
    assert!(listens("127.0.0.1:9001"));
    site.inplay("rollback", 0);
    site.inplay("rollback", 0);
    assert!(!listens("127.0.0.1:9001"));
}
