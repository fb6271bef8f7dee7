//! Living beside other XDP programs and TC filters.

use inplay_tests::{Process, binary};

use super::*;

#[test]
fn a_foreign_xdp_program_is_named_and_left_alone() {
    let site = Site::new();
    let wire = site.link("wan0");
    let places =
        ["--runtime-dir", "/run/other", "--state-dir", "/run/other-state", "--pin-dir", "/sys/fs/bpf/other"];
    let mut other =
        Daemon::start(&site.gateway, &allowing(&[1, 2]), &[&["--iface", "wan0"], &places[..]].concat());
    let daemon = site.serve(&allowing(&[2, 3]), "interfaces = ['wan0']");
    assert_mode(&daemon, "wan0", "tc", "the XDP program inplay_xdp (id");
    assert_says(site.reload(&daemon, "interfaces = ['wan0']\nmode = 'native'", 1), "does not evict");
    assert_eq!(wire.open(), [2]);

    other.stop();
    assert_eq!(wire.open(), [2, 3]);
    site.reload(&daemon, "interfaces = ['wan0']", 0);
    assert_mode(&daemon, "wan0", "native", "");
}

#[test]
fn if_one_interface_fails_all_keep_the_old_policy_and_mode() {
    let site = Site::new();
    let wires = ["wan0", "wan1", "wan2"].map(|name| site.link(name));
    site.link("under");
    site.gateway.ip("link add last link under type macvlan");
    let daemon = site.serve(&allowing(&[1]), "interfaces = ['wan0', 'wan1']\nmodes.wan1 = 'generic'");
    let links = site.gateway.sh("ls /sys/fs/bpf/inplay/links");

    // By the time that the last one refuses, wan1 has changed its mode and wan2 is attached.
    daemon.write_policy(&allowing(&[2]));
    let refusal = site.reload(&daemon, "interfaces = ['wan*', 'last']\nmode = 'native'", 1);
    assert_says(refusal, "last: mode native cannot be used: the driver has no native XDP");
    assert_eq!(wires.each_ref().map(Wire::open), [vec![1], vec![1], UNFILTERED.into()]);
    assert_eq!(site.gateway.sh("ls /sys/fs/bpf/inplay/links"), links);
    assert_mode(&daemon, "wan1", "generic", "");
}

/// A daemon that attaches as it does on kernels without TCX.
struct OnClsact {
    process: Process,
    directory: tempfile::TempDir,
}

impl OnClsact {
    fn start(site: &Site, policy: &str) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let mut run = site.gateway.command(binary());
        fs::write(directory.path().join("policy.rules"), policy).unwrap();
        run.arg("run").arg(directory.path().join("policy.rules")).args(["--iface", "wan0", "--mode", "tc"]);
        let process = run.env("INPLAY_TEST_WITHOUT_TCX", "1").start();
        wait_for("the daemon", || site.gateway.inplay(["status"]).finish().code == Some(0));
        Self { process, directory }
    }

    #[track_caller]
    fn reload(&self, site: &Site, policy: &str, code: i32) -> String {
        fs::write(self.directory.path().join("policy.rules"), policy).unwrap();
        site.gateway.inplay(["reload"]).exits(code).stderr
    }
}

#[test]
fn clsact_filters_are_swapped_adopted_put_back_and_removed() {
    let site = Site::new();
    let wire = site.link("wan0");
    let mut daemon = OnClsact::start(&site, &allowing(&[4]));
    daemon.reload(&site, STATEFUL, 0);
    site.open_flow("wan0", 2);
    daemon.process.kill();
    assert_eq!(wire.open(), [1, 2]);

    let mut daemon = OnClsact::start(&site, STATEFUL);
    assert_eq!(site.gateway.sh("tc filter show dev wan0 ingress").matches("direct-action").count(), 1);
    site.gateway.sh("tc qdisc del dev wan0 clsact");
    wait_for("the filter to be put back", || wire.open() == [1, 2]);
    assert!(daemon.process.stop().success());
    assert_eq!(wire.open(), UNFILTERED);
    assert!(!site.gateway.sh("tc qdisc show dev wan0").contains("clsact"));
}

/// Another's filter, which sends the packets for UDP port 3 back where they came from.
const MIRROR: &str = "protocol ip u32 match ip dport 3 0xffff action mirred egress redirect dev wan0";

#[test]
fn other_tc_filters_run_after_ours_and_stay() {
    for has_tcx in [true, false] {
        let site = Site::new();
        let wire = site.link("wan0");
        site.gateway
            .sh(&format!("tc qdisc add dev wan0 clsact; tc filter add dev wan0 ingress prio 5 {MIRROR}"));
        let echoes = site.peer.packet_socket("wan0").only(libc::ETH_P_IP as u16);
        let policy = "default drop\naccept state established\naccept proto udp ttl 9\n";
        let _daemons = (
            has_tcx.then(|| site.serve(policy, "interfaces = ['wan0']\nmode = 'tc'")),
            (!has_tcx).then(|| OnClsact::start(&site, policy)),
        );
        assert_eq!(wire.deliver(&[wire.packet(3).ttl(8), wire.packet(3).ttl(9), wire.packet(1).ttl(9)]), [1]);
        assert_eq!(echoes.recv(inplay_tests::patience()), Some(wire.packet(3).ttl(9).frame()));
        site.gateway.inplay(["detach"]).exits(0);
        assert_eq!(wire.open(), [1, 2, 4]);
    }
}

#[test]
fn without_tcx_an_ingress_qdisc_allows_filtering_but_not_state() {
    let site = Site::new();
    let wire = site.link("wan0");
    site.gateway.sh("tc qdisc add dev wan0 ingress");
    let mut daemon = OnClsact::start(&site, &allowing(&[3]));
    assert_says(daemon.reload(&site, STATEFUL, 1), "tc qdisc add dev wan0 clsact");
    assert_eq!(wire.open(), [3]);
    daemon.process.stop();
    assert_says(site.gateway.sh("tc qdisc show dev wan0"), "qdisc ingress");
}

#[test]
fn without_tcx_a_filter_that_would_run_before_ours_is_refused() {
    let site = Site::new();
    site.link("wan0");
    let daemon = OnClsact::start(&site, &allowing(&[3]));
    site.gateway.sh("tc filter add dev wan0 egress prio 1 protocol ip u32 match u32 0 0");
    assert_says(daemon.reload(&site, STATEFUL, 1), "a u32 filter holds priority 1");
}
