//! `cargo xtask demo`: a NAT router in network namespaces, and what gets through it.

use std::net::SocketAddr;
use std::process::ExitCode;

use inplay_tests::router::{Addresses, Network, Reply};
use inplay_tests::{CommandExt, Daemon};

const POLICY: &str = include_str!("../../../config/examples/home-router.rules");

const MAP: &str = "
    lan ------------ lan0  router  wan0 ------ provider ------ remote
    192.168.1.10           NAT     198.51.100.2                203.0.113.9
    2001:db8:100::10               2001:db8:1::2               2001:db8:2::9
";

fn heading(text: &str) {
    println!("\n== {text}\n");
}

fn main() -> ExitCode {
    println!("Four hosts, each a network namespace with no way out of this machine:\n{}", MAP.trim_end());
    let Network { lan, router, provider: _provider, remote } = &Network::build();

    heading("The router's policy");
    print!("{POLICY}");

    let mut daemon = Daemon::start(router, POLICY, &["--iface", "wan0"]);
    heading("inplay status");
    print!("{}", router.inplay(["status"]).succeed());

    heading("Real TCP connections, each to a port on which something listens");
    let mut surprises = 0;
    for at in [Addresses::ipv4(), Addresses::ipv6()] {
        let attempts = [
            ("lan to a remote site", lan, remote, 443, (at.remote, 443).into(), Reply::Answered),
            ("remote to the web server", remote, lan, 80, at.web, Reply::Answered),
            ("remote to the router's ssh", remote, router, 22, (at.outside, 22).into(), Reply::Silence),
            ("remote to a file share", remote, lan, 445, (at.lan, 445).into(), Reply::Silence),
            ("remote to the router's ident", remote, router, 113, (at.outside, 113).into(), Reply::Refused),
        ];
        for (what, client, server, port, address, expected) in attempts {
            let address: SocketAddr = address;
            let reply = client.knock(address, &server.listen(port), expected.wait());
            let verdict = match reply {
                Reply::Answered => "accepted",
                Reply::Refused => "rejected",
                Reply::Silence => "dropped",
            };
            let remark = if reply == expected { "" } else { ", WHICH IS WRONG" };
            println!("{what:<30}{address:<26}{verdict}{remark}");
            surprises += usize::from(reply != expected);
        }
    }

    heading("inplay stats");
    print!("{}", router.inplay(["stats"]).succeed());
    daemon.stop();
    println!("\nThe namespaces end with this program, and the filter with them.");
    if surprises == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
