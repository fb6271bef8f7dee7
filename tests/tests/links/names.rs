//! Alternative names.

use super::*;

#[test]
fn an_alternative_name_means_its_interface_in_the_settings_and_in_the_policy() {
    let site = Site::new();
    let wire = site.link("eth0");
    site.gateway.ip("link property add dev eth0 altname enp1s0");
    let policy = |name: &str| format!("default drop\naccept in {name} proto udp dport 1\n");
    let daemon = site.serve(&policy("enp1s0"), "interfaces = ['enp1s0']\nmodes.enp1s0 = 'tc'");
    assert_mode(&daemon, "eth0", "tc", "as set");
    assert_eq!((wire.open(), daemon.status()["interfaces"].as_array().unwrap().len()), (vec![1], 1));
    for (in_policy, in_settings) in [("eth0", "enp1s0"), ("enp1s0", "eth0"), ("enp*", "enp1s0")] {
        daemon.write_policy(&policy(in_policy));
        let said = site.reload(&daemon, &format!("interfaces = ['{in_settings}']"), 0);
        assert!(!said.contains("not a filtered interface"), "{said}");
        assert_eq!(wire.open(), [1], "{in_policy} in {in_settings}");
    }

    assert_eq!(daemon.reload(&format!("{}accept in eth0 dport 2\n", policy("enp1s0"))).code, Some(0));
    wait_for_problem(&daemon, Some("several of its names (eth0, enp1s0)"));
}

#[test]
fn a_glob_does_not_look_at_alternative_names_and_says_so() {
    let site = Site::new();
    let wire = site.link("eth0");
    let daemon = site.serve(&allowing(&[1]), "interfaces = ['enp*', 'uplink']");
    site.gateway.ip("link property add dev eth0 altname enp1s0");
    wait_for("the warning", || {
        daemon.status()["warnings"].to_string().contains("its alternative name enp1s0")
    });
    assert_eq!(wire.open(), UNFILTERED);
    site.gateway.ip("link property add dev eth0 altname uplink");
    wait_for_state(&daemon, "eth0", "attached");
    assert_eq!(wire.open(), [1]);
}
