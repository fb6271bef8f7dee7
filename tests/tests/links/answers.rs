//! For whom `reject` answers.

use super::*;

const SENDER: [u8; 6] = [2, 0, 0, 0, 0, 1];
const STRANGER: [u8; 6] = [2, 0, 0, 0, 0, 7];
const CONTAINER: [u8; 6] = [2, 0, 0, 0, 0, 8];

/// Sends a datagram to each station, and returns those in whose name the gateway answered.
fn answered(site: &Site, daemon: &Daemon, stations: &[[u8; 6]]) -> Vec<[u8; 6]> {
    let events = || {
        ["reject_sent", "reject_suppressed"]
            .map(|it| daemon.stats()["events"][it]["packets"].as_u64().unwrap())
    };
    let (socket, [sent, suppressed]) = (site.peer.packet_socket("wan0"), events());
    for station in stations {
        socket.send(&Packet::udp("10.9.0.1:4000", "10.9.0.2:2").macs(SENDER, *station).frame());
    }
    wait_for("the verdicts", || events().iter().sum::<u64>() == sent + suppressed + stations.len() as u64);
    let answer =
        |_| socket.find(patience(), |frame| frame[..6] == SENDER).unwrap()[6..12].try_into().unwrap();
    let mut answered: Vec<_> = (sent..events()[0]).map(answer).collect();
    answered.sort_by_key(|station| stations.iter().position(|it| it == station));
    answered
}

const POLICY: &str = "default accept\nreject proto udp dport 2";

#[test]
fn a_promiscuous_bridge_answers_only_for_the_host_and_its_ports_for_whoever_is_behind() {
    let site = Site::new();
    site.link("wan0");
    site.gateway.sh("ip link add br0 address 02:00:00:00:00:02 up type bridge; ip link set br0 promisc on; ip link set wan0 master br0");
    site.gateway.wait_until_up("br0");
    let (daemon, host) = (site.serve(POLICY, "interfaces = ['br0']"), site.gateway.mac("br0"));
    assert_eq!(answered(&site, &daemon, &[STRANGER, host]), [host]);
    site.reload(&daemon, "interfaces = ['wan0']", 0);
    assert_eq!(answered(&site, &daemon, &[STRANGER, host]), [STRANGER, host]);
}

#[test]
fn an_interface_answers_for_itself_and_its_containers_in_every_mode() {
    let (site, container) = (Site::new(), Netns::quiet());
    site.link("wan0");
    site.peer.take_xdp_answers("wan0");
    site.gateway.ip(&format!(
        "link add eth0 address 02:00:00:00:00:08 link wan0 netns {} type macvlan",
        container.path()
    ));
    container.ip("link set eth0 up");
    let (daemon, host) = (site.serve(POLICY, "interfaces = ['wan0']"), site.gateway.mac("wan0"));
    for mode in ["tc", "native"] {
        site.reload(&daemon, &format!("interfaces = ['wan0']\nmode = '{mode}'"), 0);
        assert_eq!(answered(&site, &daemon, &[STRANGER, host, CONTAINER]), [host, CONTAINER], "{mode}");
    }
}
