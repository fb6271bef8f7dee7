//! TC filters, on a kernel without TCX.

use super::*;

const AT_TC: &str = "interfaces = ['wan0']\nmode = 'tc'";

#[track_caller]
fn reload(site: &Site, daemon: &Daemon, policy: &str, code: i32) -> String {
    daemon.write_policy(policy);
    site.reload(daemon, AT_TC, code)
}

#[test]
#[ignore = "needs a kernel without TCX, before 6.6"]
fn clsact_filters_are_swapped_adopted_put_back_and_removed() {
    let site = Site::new();
    let wire = site.link("wan0");
    let mut daemon = site.serve(&allowing(&[4]), AT_TC);
    reload(&site, &daemon, STATEFUL, 0);
    site.open_flow("wan0", 2);
    daemon.kill();
    assert_eq!(wire.open(), [1, 2]);

    daemon.restart();
    assert_eq!(site.gateway.sh("tc filter show dev wan0 ingress").matches("direct-action").count(), 1);
    site.gateway.sh("tc qdisc del dev wan0 clsact");
    wait_for("the filter to be put back", || wire.open() == [1, 2]);
    site.gateway.inplay(["detach"]).exits(0);
    assert_eq!(wire.open(), UNFILTERED);
    assert!(!site.gateway.sh("tc qdisc show dev wan0").contains("clsact"));
}

#[test]
#[ignore = "needs a kernel without TCX, before 6.6"]
fn an_ingress_qdisc_allows_filtering_but_not_state() {
    let site = Site::new();
    let wire = site.link("wan0");
    site.gateway.sh("tc qdisc add dev wan0 ingress");
    let daemon = site.serve(&allowing(&[3]), AT_TC);
    assert_says(reload(&site, &daemon, STATEFUL, 1), "tc qdisc add dev wan0 clsact");
    assert_eq!(wire.open(), [3]);
    site.gateway.inplay(["detach"]).exits(0);
    assert_says(site.gateway.sh("tc qdisc show dev wan0"), "qdisc ingress");
}

#[test]
#[ignore = "needs a kernel without TCX, before 6.6"]
fn a_filter_that_would_run_before_ours_is_refused() {
    let site = Site::new();
    site.link("wan0");
    let daemon = site.serve(&allowing(&[3]), AT_TC);
    site.gateway.sh("tc filter add dev wan0 egress prio 1 protocol ip u32 match u32 0 0");
    assert_says(reload(&site, &daemon, STATEFUL, 1), "a u32 filter holds priority 1");
}

#[test]
#[ignore = "needs a kernel without TCX, before 6.6"]
fn an_old_kernel_gets_clsact_and_refuses_state_beside_an_ingress_qdisc() {
    let (peer, gateway) = hosts();
    let wire = Wire::new((&peer, "eth0"), (&gateway, "eth0"));
    let daemon = Daemon::start(&gateway, &stateful("eth0"), &["--iface", "eth0"]);
    assert!(gateway.sh("tc filter show dev eth0 egress").contains("inplay"));
    open_flow(&gateway, "eth0");
    assert_eq!(wire.open(), [1, 2]);

    assert_eq!(daemon.reload(&allowing(&[3])).code, Some(0));
    gateway.sh("tc qdisc add dev eth0 ingress");
    let refusal = daemon.reload(&stateful("eth0"));
    assert!(refusal.code == Some(1) && refusal.stderr.contains("clsact"), "{refusal:?}");
    assert_eq!(wire.open(), [3]);
}

#[test]
#[ignore = "needs a kernel without TCX, before 6.6"]
fn an_ingress_qdisc_that_replaces_ours_never_gets_the_egress_program() {
    let site = Site::new();
    let wire = site.link("wan0");
    let mut daemon = site.serve(STATEFUL, AT_TC);
    daemon.signal(nix::sys::signal::Signal::SIGSTOP);
    site.gateway.sh("tc qdisc del dev wan0 clsact; tc qdisc add dev wan0 ingress");
    daemon.signal(nix::sys::signal::Signal::SIGCONT);
    wait_for_problem(&daemon, Some("cannot record flows"));
    assert_eq!(wire.open(), [1]);
    daemon.restart();
    assert_eq!(wire.open(), [1]);
}
