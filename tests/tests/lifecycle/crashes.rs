use std::thread;
use std::time::Instant;

use super::reloads::{RIVALS, under_traffic};
use super::*;

fn kill_during_reloads(times: usize) {
    let site = Site::new();
    let second = site.second_link();
    let mut daemon = site.serve(RIVALS[0], &[("inplay.toml", &SETTINGS.replace("wan0", "wan*"))]);
    let started = Instant::now();
    daemon.reload(RIVALS[0]);
    site.inplay("confirm", 1);
    let reload_and_tidying = started.elapsed();

    let mut random = fastrand::Rng::with_seed(9);
    let whole = [vec![3], vec![4]];
    let open = || second.deliver(&[3, 4].map(|port| second.packet(port)));
    let (mut good, mut cut_short) = (0, 0);
    let sent = under_traffic(&site.wire, || {
        for _ in 0..times {
            let is_guarded = random.bool();
            daemon.write_policy(RIVALS[1 - good]);
            let args = if is_guarded { "reload --confirm-within 1h" } else { "reload" };
            let mut reload = site.gateway.inplay(args.split(' ')).start();
            thread::sleep(reload_and_tidying.mul_f64(random.f64() * 1.2));
            daemon.kill();
            cut_short += usize::from(!reload.wait().success());
            assert!(whole.contains(&open()));

            daemon.restart();
            let status = daemon.status();
            if !status["unconfirmed"].is_null() {
                assert!(is_guarded);
                site.inplay("rollback", 0);
            } else if status["healthy"] == true {
                good = 1 - good;
            } else {
                assert_says(&status["problems"], "reverted or left unconfirmed");
            }
            assert_eq!(open(), whole[good]);
        }
    });
    println!("{cut_short} of {times} reloads were cut short, with {sent} packets to each port");
    assert_eq!((daemon.packets("both accept"), daemon.packets("both drop")), (sent, sent));
    site.inplay("confirm", 1);
    assert_eq!(site.list("/sys/fs/bpf/inplay/generations").len(), 1);
    assert!(site.list("/var/lib/inplay").len() <= 3, "more than the ledger and two revisions");
}

#[test]
fn kills_at_random_moments_leave_one_whole_policy_and_exact_counters() {
    kill_during_reloads(turns(15));
}

#[test]
#[ignore = "takes a minute"]
fn a_hundred_kills_at_random_moments_leave_one_whole_policy_and_exact_counters() {
    kill_during_reloads(100);
}

fn fill_the_state_disk(site: &Site) {
    site.gateway.sh("! cat /dev/zero > /var/lib/inplay/filler");
}

fn with_a_small_state_disk() -> Site {
    let site = Site::new();
    site.gateway.sh("mkdir /var/lib/inplay; mount -t tmpfs -o size=256k tmpfs /var/lib/inplay");
    site
}

#[test]
fn a_full_disk_refuses_reloads_but_not_starts() {
    let site = with_a_small_state_disk();
    let mut daemon = site.serve(&allowing(&[1]), &[]);
    site.inplay("confirm", 1);
    fill_the_state_disk(&site);
    daemon.write_policy(&allowing(&[2]));
    for reload in ["reload", "reload --confirm-within 1h"] {
        assert_says(site.inplay(reload, 1).stderr, "No space left");
        assert_eq!(site.wire.open(), [1]);
    }

    daemon.write_policy("broken");
    site.reboot(&mut daemon);
    assert_eq!(site.wire.open(), [1], "the last good policy is intact");
    daemon.write_policy(&allowing(&[3]));
    daemon.restart();
    assert_eq!(site.wire.open(), [3]);
    assert_says(site.inplay("status", 1).stdout, "could not be recorded");

    site.gateway.sh("rm /var/lib/inplay/filler");
    daemon.write_policy(&allowing(&[4]));
    site.inplay("reload --confirm-within 1h", 0);
    site.inplay("rollback", 0);
    assert_eq!(site.wire.open(), [3], "what could not be saved then has been saved since");
}

#[test]
fn a_revert_survives_the_loss_of_the_state_directory() {
    let site = Site::new();
    let daemon = site.serve(&allowing(&[1]), &[]);
    daemon.write_policy(&allowing(&[2]));
    site.inplay("reload --confirm-within 1h", 0);
    site.gateway.sh("rm -r /var/lib/inplay");
    site.inplay("rollback", 0);
    assert_eq!(site.wire.open(), [1]);
}

#[test]
fn a_revert_needs_no_room_on_the_disk() {
    let site = with_a_small_state_disk();
    let mut daemon = site.serve(&allowing(&[1]), &[]);
    daemon.write_policy(&allowing(&[2]));
    site.inplay("reload --confirm-within 1h", 0);
    fill_the_state_disk(&site);
    assert_says(site.inplay("confirm", 1).stderr, "stays unconfirmed");
    site.inplay("rollback", 0);
    assert_eq!(site.wire.open(), [1]);
    daemon.restart();
    assert_eq!(site.wire.open(), [1]);
}
