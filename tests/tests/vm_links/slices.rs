//! More attaching than one slice takes.

use nix::sys::signal::Signal;

use super::*;

const INTERFACES: usize = 150;

fn count(daemon: &Daemon, state: &str) -> usize {
    daemon.status()["interfaces"].as_array().unwrap().iter().filter(|it| it["state"] == state).count()
}

#[test]
#[ignore = "slow where attaching waits for every CPU"]
fn interfaces_wait_their_turn_unhealthily_and_a_load_leaves_nothing_half_done() {
    let site = Site::new();
    let wire = site.link("wan0");
    let all = "interfaces = ['wan0', 'd*']\nmode = 'tc'";
    let mut daemon = site.serve(STATEFUL, all);
    daemon.signal(Signal::SIGSTOP);
    site.gateway
        .sh(&format!("for n in $(seq {INTERFACES}); do echo link add d$n type dummy; done | ip -batch -"));
    daemon.signal(Signal::SIGCONT);
    daemon.wait_for_log("some interfaces still wait for their turn");
    wait_for_problem(&daemon, None);
    assert_eq!(count(&daemon, "attached"), INTERFACES + 1);

    site.reload(&daemon, "interfaces = ['wan0']\nmode = 'tc'", 0);
    wait_for("the sweep", || site.gateway.sh("tc qdisc show").matches("clsact").count() == 1);
    site.reload(&daemon, all, 0);
    assert_eq!((count(&daemon, "attached"), wire.open()), (INTERFACES + 1, vec![1]));
    site.gateway.inplay(["detach"]).exits(0);
    assert!(!site.gateway.sh("tc qdisc show").contains("clsact"));
}
