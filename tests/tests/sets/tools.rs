//! Debian's fail2ban, CrowdSec and sshguard, set up as `docs/bans.md` says: a log line or a decision drops
//! connections, and its end lets them through again.
//!
//! Nothing is installed. Each sealed host sees the unpacked packages over a private `/etc` and `/usr`.

use std::net::TcpListener;
use std::os::unix::process::CommandExt as _;

use inplay_tests::router::Reply;
use inplay_tests::{Process, wait_for};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use super::*;

const MANUAL: &str = include_str!("../../../docs/bans.md");
/// Where `cargo xtask test` unpacks the packages.
const UNPACKED: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/../tools");
/// In each family, the client's address and the server's.
const ENDS: [(&str, &str); 2] = [("192.0.2.2", "192.0.2.1:22"), ("2001:db8::2", "[2001:db8::1]:22")];

/// The rest of the manual's code block that starts with `start`.
fn block(start: &str) -> &'static str {
    let (_, rest) = MANUAL.split_once(start).unwrap_or_else(|| panic!("the manual lacks {start}"));
    rest.split("```").next().unwrap()
}

struct Server {
    daemon: Daemon,
    host: Netns,
    client: Netns,
    listener: TcpListener,
}

impl Server {
    fn with(packages: &[&str]) -> Self {
        let (host, client) = (Netns::new(), Netns::new());
        veth((&host, "wan0"), (&client, "eth0"));
        host.address("wan0", &["192.0.2.1/24", "2001:db8::1/64"]);
        client.address("eth0", &["192.0.2.2/24", "2001:db8::2/64"]);
        let ours = format!("{}/../packaging/bans", env!("CARGO_MANIFEST_DIR"));
        host.overlay(packages.iter().map(|name| format!("{UNPACKED}/{name}")).chain([ours]));
        host.sh("touch /var/log/auth.log");
        // Without its rate, which these tests' connections would exceed.
        let policy = block("```rules").replace("10/min", "1000/s");
        // A banned neighbour could not answer, and would then be unreachable for a while.
        for (near, interface, far, name, address) in
            [(&host, "wan0", &client, "eth0", "2001:db8::2"), (&client, "eth0", &host, "wan0", "2001:db8::1")]
        {
            near.ip(&format!(
                "neigh replace {address} dev {interface} lladdr {}",
                far.attribute(name, "address")
            ));
        }
        let daemon = Daemon::start(&host, &policy, &["--iface", "wan0"]);
        let server = Self { daemon, listener: host.listen(22), host, client };
        server.expect_banned([false, false]);
        server
    }

    fn append(&self, path: &str, text: &str) {
        let append = || File::options().append(true).create(true).open(path)?.write_all(text.as_bytes());
        self.host.run(append).unwrap_or_else(|error| panic!("cannot write {path}: {error}"));
    }

    fn follow_manual(&self, path: &str) {
        self.append(path, block(&format!("# {path}\n")));
    }

    /// Runs a daemon in a process group and a PID namespace of its own, so that all its children end with it,
    /// and sshguard's `kill 0` reaches nothing else.
    fn start(&self, command: &str) -> Process {
        let mut unshare = self.host.command("unshare");
        unshare
            .args(["--pid", "--kill-child", "sh", "-c", command])
            .env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
        unshare.process_group(0).start()
    }

    fn fail_to_log_in(&self, source: &str, times: usize) {
        let line = format!(
            "$(LC_ALL=C date '+%b %e %T') gateway sshd[$$]: Failed password for root from {source} port 4000 ssh2"
        );
        self.host.sh(&format!("echo \"{line}\" >> /var/log/auth.log\n").repeat(times));
    }

    fn listed(&self) -> Vec<String> {
        let listing = self.host.inplay(["set", "list", "--json"]).json();
        listing["entries"].as_array().unwrap().iter().map(described).collect()
    }

    #[track_caller]
    fn wait_for_entries(&self, entries: &[&str]) {
        wait_for(&format!("the entries {entries:?}"), || self.listed() == entries);
    }

    /// By family.
    #[track_caller]
    fn expect_banned(&self, banned: [bool; 2]) {
        for ((client, server), is_banned) in ENDS.into_iter().zip(banned) {
            let reply = if is_banned { Reply::Silence } else { Reply::Answered };
            let got = self.client.knock(server.parse().unwrap(), &self.listener, reply.wait());
            assert_eq!(got, reply, "{client}, with {:?}", self.listed());
        }
    }
}

#[test]
fn fail2ban_bans_for_a_log_line_and_each_jail_lifts_its_own() {
    let server = Server::with(&["fail2ban"]);
    server.follow_manual("/etc/fail2ban/jail.d/inplay.local");
    server.append(
        "/etc/fail2ban/jail.local",
        "[sshd]\nbackend = polling\n\
         [forever]\nenabled = true\nfilter = sshd\nlogpath = /dev/null\nbackend = polling\nbantime = -1\n",
    );
    let start = || {
        let process = server.start("mkdir -p /run/fail2ban; fail2ban-server -xf --logtarget=stderr start");
        process.wait_for_log("Server ready");
        process
    };
    let ask = |args: &str| server.host.sh(&format!("fail2ban-client {args}"));
    let mut fail2ban = start();
    ENDS.iter().for_each(|(client, _)| server.fail_to_log_in(client, 5));
    server.wait_for_entries(&["192.0.2.2 fail2ban:sshd", "2001:db8::2 fail2ban:sshd"]);
    server.expect_banned([true, true]);

    ask("set forever banip 192.0.2.2");
    ask("set sshd unbanip 192.0.2.2 2001:db8::2");
    server.wait_for_entries(&["192.0.2.2 fail2ban:forever"]);
    server.expect_banned([true, false]);

    ask("stop");
    fail2ban.wait();
    server.wait_for_entries(&[]);
    server.expect_banned([false, false]);
    let mut fail2ban = start();
    server.wait_for_entries(&["192.0.2.2 fail2ban:forever"]);

    // A ban ends on time even if fail2ban is not there to lift it.
    ask("set sshd bantime 5");
    ask("set sshd banip 2001:db8::2");
    server.wait_for_entries(&["192.0.2.2 fail2ban:forever", "2001:db8::2 fail2ban:sshd"]);
    fail2ban.kill();
    server.wait_for_entries(&["192.0.2.2 fail2ban:forever"]);
    server.expect_banned([true, false]);
}

#[test]
fn crowdsec_bans_for_a_decision_and_waits_for_a_daemon_that_is_away() {
    crowdsec_bans(true);
}

#[test]
fn crowdsec_bans_with_a_process_for_each_decision() {
    crowdsec_bans(false);
}

fn crowdsec_bans(feeds_via_stdin: bool) {
    const SETTINGS: &str = "/etc/crowdsec/bouncers/crowdsec-custom-bouncer.yaml.local";
    let mut server = Server::with(&["crowdsec", "crowdsec-custom-bouncer"]);
    // What the packages do when they are installed, but for registering with the public service.
    server.host.sh("cp -a /usr/share/crowdsec/hub/. /var/lib/crowdsec/hub
        cd /etc/crowdsec; touch local_api_credentials.yaml online_api_credentials.yaml
        cscli machines add gateway --force --password secret
        cscli bouncers add custom --key secret");
    let _crowdsec = server.start("crowdsec -no-capi -no-cs");
    wait_for("CrowdSec's API", || {
        server.host.command("cscli").args(["lapi", "status"]).finish().code == Some(0)
    });

    server.append(SETTINGS, "api_key: secret\nupdate_frequency: 200ms\nlog_mode: stdout\n");
    server.follow_manual(SETTINGS);
    if feeds_via_stdin {
        server.daemon.kill();
    } else {
        server.host.sh(&format!("sed -i /feed_via_stdin/d {SETTINGS}"));
    }
    let bouncer =
        server.start("crowdsec-custom-bouncer -c /etc/crowdsec/bouncers/crowdsec-custom-bouncer.yaml");
    // CrowdSec never hands out a decision that was being stored during a poll, so the bouncer waits meanwhile.
    let decide = |host: &Netns, decisions: &[&str]| {
        let group = Pid::from_raw(bouncer.pid().cast_signed());
        killpg(group, Signal::SIGSTOP).unwrap();
        decisions.iter().for_each(|decision| drop(host.sh(&format!("cscli decisions {decision}"))));
        killpg(group, Signal::SIGCONT).unwrap();
    };
    bouncer.wait_for_log("adding '0' decisions");
    decide(
        &server.host,
        &[
            "add --ip 198.51.100.9 --type captcha",
            "add --range 192.0.2.0/24 --duration 1h",
            "add --ip 2001:db8::2 --duration 1h",
        ],
    );
    if feeds_via_stdin {
        server.daemon.restart();
    }
    server.wait_for_entries(&["192.0.2.0/24 crowdsec", "2001:db8::2 crowdsec"]);
    server.expect_banned([true, true]);

    decide(&server.host, &["delete --ip 2001:db8::2"]);
    server.wait_for_entries(&["192.0.2.0/24 crowdsec"]);
    server.expect_banned([true, false]);
    decide(&server.host, &["delete --all"]);
    server.wait_for_entries(&[]);
    server.expect_banned([false, false]);
}

#[test]
fn sshguard_blocks_for_a_log_line_until_its_time_is_up_or_it_stops() {
    const SETTINGS: &str = "/etc/sshguard/sshguard.conf";
    let server = Server::with(&["sshguard"]);
    server.follow_manual(SETTINGS);
    server.append(SETTINGS, "LOGREADER='tail -F -n +1 /var/log/auth.log'\n");

    // It looks for blocks to release after a random time of up to half their length.
    let mut sshguard = server.start("sshguard -p 5");
    server.fail_to_log_in("192.0.2.2", 3);
    server.wait_for_entries(&["192.0.2.2 sshguard"]);
    server.expect_banned([true, false]);
    server.wait_for_entries(&[]);
    server.expect_banned([false, false]);
    sshguard.kill();

    server.host.sh(": > /var/log/auth.log");
    server.fail_to_log_in("2001:db8::2", 3);
    let _sshguard = server
        .start("sshguard & trap '' TERM; until [ -e /run/stop ]; do sleep 0.1; done; kill $!; sleep 60");
    server.wait_for_entries(&["2001:db8::2 sshguard"]);
    server.expect_banned([false, true]);
    server.host.sh("touch /run/stop");
    server.wait_for_entries(&[]);
    server.expect_banned([false, false]);
}
