use std::collections::BTreeSet;
use std::fmt::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use inplay_tests::wait_for;
use nix::sys::signal::Signal;

use super::*;

/// Both accept port 1 and drop port 2, by rules in different places and under opposite defaults.
pub const RIVALS: [&str; 2] = [
    "default drop\naccept proto udp dport 1 name \"both accept\"\ndrop proto udp dport 2 name \"both drop\"\n\
     accept proto udp dport 3\n",
    "default accept\ndrop proto udp dport 3\ndrop proto udp dport 2 name \"both drop\"\n\
     accept proto udp dport 1 name \"both accept\"\n",
];

/// Runs `work` while packets arrive for ports 1 and 2, of which all and none must get through.
/// Returns how many were sent to each.
pub fn under_traffic(wire: &Wire, work: impl FnOnce()) -> u64 {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let stopped = AtomicBool::new(false);
    thread::scope(|scope| {
        let traffic = scope.spawn(|| {
            let burst: Vec<_> = (0..32).map(|at| wire.packet(1 + at % 2)).collect();
            let mut sent = 0;
            while !stopped.load(Ordering::Relaxed) {
                assert_eq!(wire.deliver(&burst), [1; 16]);
                sent += 16;
                thread::sleep(Duration::from_micros(500));
            }
            sent
        });
        let stop = Stop(&stopped);
        work();
        drop(stop);
        traffic.join().unwrap()
    })
}

/// What the daemon holds once it has tidied up.
#[derive(Debug)]
struct Holdings {
    descriptors: usize,
    kernel_bytes: u64,
    resident_kib: u64,
    maps: BTreeSet<u64>,
}

impl Holdings {
    fn of(site: &Site, daemon: &Daemon) -> Self {
        // Orders are taken in turn, so this refusal comes after the tidying that follows a reload.
        site.inplay("confirm", 1);
        assert_eq!(site.list("/sys/fs/bpf/inplay/generations").len(), 1);
        wait_for("the last compilation to be freed", || {
            !daemon.status()["policy"]["diagram"]["leaves"].is_null()
        });
        let values = |text: &str, key: &str| -> Vec<u64> {
            text.lines()
                .filter_map(|line| line.strip_prefix(key)?.split_whitespace().next()?.parse().ok())
                .collect()
        };
        let process = PathBuf::from(format!("/proc/{}", daemon.pid()));
        let descriptors = fs::read_dir(process.join("fdinfo")).unwrap();
        let descriptors: Vec<_> =
            descriptors.filter_map(|entry| fs::read_to_string(entry.ok()?.path()).ok()).collect();
        Self {
            descriptors: descriptors.len(),
            kernel_bytes: values(&descriptors.concat(), "memlock:").iter().sum(),
            resident_kib: values(&fs::read_to_string(process.join("status")).unwrap(), "RssAnon:")[0],
            maps: values(&descriptors.concat(), "map_id:").into_iter().collect(),
        }
    }
}

fn reload_under_traffic(times: usize) {
    let site = Site::new();
    let daemon = site.serve(RIVALS[0], &[]);
    let reload =
        |times| (1..=times).for_each(|turn| assert_eq!(daemon.reload(RIVALS[turn % 2]).code, Some(0)));
    reload(turns(10));
    let before = Holdings::of(&site, &daemon);
    let sent = under_traffic(&site.wire, || reload(times));
    let after = Holdings::of(&site, &daemon);
    println!("{times} reloads, {sent} packets to each port\nbefore: {before:?}\nafter: {after:?}");

    assert!(sent > times as u64);
    assert_eq!((daemon.packets("both accept"), daemon.packets("both drop")), (sent, sent));
    assert_eq!(daemon.stats()["interfaces"]["wan0"]["dropped"]["packets"], sent);
    // A client's connection, or a look at the interfaces, may be open at either moment.
    assert!(after.descriptors <= before.descriptors + 2);
    assert!(before.kernel_bytes > 0 && after.kernel_bytes == before.kernel_bytes);
    assert!(after.resident_kib < before.resident_kib + 3072);
    wait_for("the kernel to free the old maps", || {
        before.maps.iter().all(|id| aya::maps::MapInfo::from_id(*id as u32).is_err())
    });
    assert_eq!(site.list("/var/lib/inplay").len(), 3, "the ledger and two revisions");
}

#[test]
fn reloads_under_traffic_lose_and_leak_nothing() {
    reload_under_traffic(turns(40));
}

#[test]
#[ignore = "takes minutes"]
fn a_thousand_reloads_under_traffic_lose_and_leak_nothing() {
    reload_under_traffic(1000);
}

#[test]
fn a_refused_reload_says_why_and_changes_nothing() {
    let site = Site::new();
    let daemon = site.serve(&allowing(&[1]), &[]);
    let refused = |reason: &str| {
        assert_says(site.inplay("reload", 1).stderr, reason);
        assert_says(site.inplay("reload --dry-run", 1).stderr, reason);
        assert_eq!(site.wire.open(), [1]);
    };
    for (policy, reason) in [
        ("default accept\nacept proto udp\n", "did you mean `accept`"),
        ("default accept\nset gone = file \"gone.txt\"\ndrop from @gone\n", "gone.txt"),
        ("default accept\nexpect drop proto udp dport 2\n", "expect"),
        ("default via \"192.0.2.1\"\n", "routing table"),
    ] {
        daemon.write_policy(policy);
        refused(reason);
    }
    daemon.write_policy(&allowing(&[2]));
    for (line, reason) in [
        ("interface = []", "did you mean `interfaces`"),
        ("max_memory = '8'", "budget"),
        ("version = 2", "reads version 1"),
        ("paths.pins = '/sys/fs/bpf/elsewhere'", "cannot change"),
    ] {
        write(&daemon, "inplay.toml", &format!("{SETTINGS}{line}\n"));
        refused(reason);
    }
    let status = site.inplay("status --json", 0).json();
    assert_eq!((&status["reloads"]["failed"], &status["policy"]["generation"]), (&8.into(), &1.into()));
    assert_says(&status["reloads"]["last_error"], "cannot change");
}

#[test]
fn sighup_reloads_the_lists_and_the_settings() {
    let site = Site::new();
    let second = site.second_link();
    let policy = "default drop\nset open = file \"ports.txt\"\naccept proto udp dport @open\n";
    let mut daemon = site.serve(policy, &[("ports.txt", "1\n")]);
    write(&daemon, "ports.txt", "2\n");
    write(&daemon, "inplay.toml", &SETTINGS.replace("wan0", "wan1"));
    daemon.signal(Signal::SIGHUP);
    wait_for("the reload", || daemon.status()["reloads"]["succeeded"] == 1);
    assert_eq!((site.wire.open(), second.open()), (UNFILTERED.into(), vec![2]));
}

#[test]
fn counters_follow_their_rules_wherever_they_move() {
    let site = Site::new();
    let one = "accept proto udp dport 1";
    let mut daemon =
        site.serve(&format!("default drop\n{one}\n{one}\ndrop proto udp dport 2 name \"two\"\n"), &[]);
    site.wire.open();
    daemon.reload(&format!(
        "default drop\naccept proto udp dport 3 name \"two\"\nACCEPT dport 1 proto udp\n{one}\n"
    ));
    site.wire.open();
    daemon.restart();
    site.wire.open();
    assert_eq!([one, &format!("{one} #2"), "two"].map(|rule| daemon.packets(rule)), [3, 0, 3]);
    assert_eq!(daemon.stats()["default"]["packets"], 6);
    assert_eq!(daemon.stats()["never_hit"], 1);

    daemon.reload(&allowing(&[4]));
    daemon.reload(&format!("default drop\n{one}\n"));
    assert_eq!(daemon.packets(one), 0, "a rule that was removed starts again");
}

#[test]
fn a_dry_run_shows_the_change_and_makes_none() {
    let site = Site::new();
    let daemon = site.serve(&allowing(&[1]), &[]);
    site.inplay("reload --dry-run", 0);
    daemon.write_policy(&allowing(&[1, 3]));
    write(&daemon, "inplay.toml", &format!("{SETTINGS}mode = 'tc'\n"));
    let shown = site.inplay("reload --dry-run", 1);
    assert_says(shown.stdout, "dport 3");
    assert_says(shown.stderr, "would change too: mode");
    assert_eq!(site.wire.open(), [1]);
}

#[test]
fn questions_are_answered_and_interfaces_attached_while_a_reload_is_stuck() {
    let site = Site::new();
    let settings = SETTINGS.replace("wan0", "wan*");
    let daemon = site.serve(&allowing(&[1]), &[("inplay.toml", &settings)]);
    // Reading a pipe holds the reload up for as long as the test likes, as a long compilation would.
    let path = daemon.directory().join("inplay.toml");
    fs::remove_file(&path).unwrap();
    nix::unistd::mkfifo(&path, nix::sys::stat::Mode::S_IRWXU).unwrap();
    daemon.write_policy(&allowing(&[2]));
    let mut reload = site.gateway.inplay(["reload"]).start();
    let mut pipe = fs::File::options().write(true).open(&path).unwrap();

    assert_eq!(daemon.packets("port 1"), 0);
    let second = site.second_link();
    wait_for("wan1 to be filtered", || daemon.status()["interfaces"][1]["state"] == "attached");
    assert_eq!(second.open(), [1]);

    fs::remove_file(&path).unwrap();
    write(&daemon, "inplay.toml", &settings);
    std::io::Write::write_all(&mut pipe, settings.as_bytes()).unwrap();
    drop(pipe);
    assert!(reload.wait().success());
    assert_eq!(second.open(), [2]);
}

#[test]
fn statistics_can_be_asked_for_in_part() {
    use inplay::api::Client;
    use inplay::api::report::RuleSelection;

    let site = Site::new();
    let mut policy = "default drop\n".to_owned();
    (1..=500).rev().for_each(|port| writeln!(policy, "accept proto udp dport {port}").unwrap());
    let _daemon = site.serve(&format!("{policy}drop proto tcp name \"named\"\n"), &[]);
    site.wire.deliver(&[1, 1, 1, 2, 3, 3].map(|port| site.wire.packet(port)));
    let ask = |selection| {
        let statistics =
            site.gateway.run(|| Client::new("/run/inplay".as_ref()).statistics(selection)).unwrap();
        (statistics.rules.iter().map(|rule| rule.line).collect::<Vec<_>>(), statistics.unlisted.packets)
    };
    assert_eq!(ask(RuleSelection::Busiest(2)), (vec![499, 501], 1));
    assert_eq!(ask(RuleSelection::Stable(3)), (vec![2, 3, 502], 6));
    assert_eq!(ask(RuleSelection::NeverHit).0.len(), 498);
}
