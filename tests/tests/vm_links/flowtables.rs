//! Flowtables, which forward past the devices above the ones that they list.

use super::*;

#[test]
#[ignore = "needs flowtables and the 8021q driver"]
fn a_flowtable_below_a_filtered_device_is_reported() {
    let site = Site::new();
    for name in ["eth0", "eth1", "eth2"] {
        site.link(name);
    }
    site.gateway.sh("ip link add eth0.7 link eth0 up type vlan id 7
         ip link add br0 up type bridge; ip link set eth1 master br0
         nft 'table inet t {
             flowtable fast { hook ingress priority 0; devices = { eth0, eth1 }; }
             chain onward { type filter hook forward priority 0; }
         }'");
    let daemon = site.serve(&allowing(&[1]), "interfaces = ['eth0.7', 'br0']");
    site.gateway.inplay(["status"]).exits(0);
    site.gateway.sh("nft add rule inet t onward flow add @fast");
    wait_for_problem(
        &daemon,
        Some("eth0.7: the flowtable fast forwards its flows from eth0, past the filter"),
    );
    wait_for_problem(&daemon, Some("br0: the flowtable fast forwards its flows from eth1"));
    // On the devices that it lists, the filter comes first.
    site.reload(&daemon, "interfaces = ['eth?']", 0);
    site.gateway.inplay(["status"]).exits(0);
}
