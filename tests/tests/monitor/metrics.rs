use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::process::Command;

use inplay_tests::{CommandExt, Daemon, Netns, patience, wait_for};
use serde_json::Value;

use crate::{AWKWARD, POLICY, Watched};

pub const ADDRESS: &str = "127.0.0.1:9464";
const PROMETHEUS: &str = "127.0.0.1:9090";
const ALERTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../packaging/alerts.yml");
const MANUAL: &str = include_str!("../../../docs/monitoring.md");

/// The status code and the body.
fn http(host: &Netns, address: &str, request: &str) -> io::Result<(u16, String)> {
    let mut stream = host.run(|| TcpStream::connect(address))?;
    stream.set_read_timeout(Some(patience()))?;
    stream.write_all(format!("{request} HTTP/1.0\r\n\r\n").as_bytes())?;
    let mut response = String::new();
    stream.read_to_string(&mut response)?;
    let (head, body) = response.split_once("\r\n\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
    Ok((head[9..12].parse().unwrap(), body.into()))
}

fn scrape(host: &Netns) -> String {
    let (status, page) = http(host, ADDRESS, "GET /metrics").unwrap();
    assert_eq!(status, 200, "{page}");
    page
}

#[track_caller]
fn promtool_accepts(page: &str) {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, page).unwrap();
    Command::new("promtool").args(["check", "metrics"]).stdin(File::open(&file).unwrap()).succeed();
}

fn names(text: &str) -> BTreeSet<&str> {
    text.split(|c: char| !c.is_ascii_lowercase() && c != '_')
        .filter(|word| word.starts_with("inplay_"))
        .collect()
}

#[test]
fn the_page_is_valid_right_and_as_the_manual_says() {
    let watched = Watched::with_traffic();
    watched.daemon.write_policy(&format!("{POLICY}set banned = live max 7\ndrop from @banned\n"));
    watched.host.inplay(["reload"]).succeed();
    watched.host.inplay(["set", "add", "banned", "198.51.100.0/24"]).succeed();
    let page = scrape(&watched.host);
    promtool_accepts(&page);
    for line in [
        r#"inplay_set_entries{set="banned",origin="command"} 1.0"#,
        r#"inplay_set_max_entries{set="banned"} 7"#,
        r#"inplay_set_changes_total{set="banned",origin="command",change="added"} 1"#,
        r#"inplay_rule_packets_total{rule="web",action="accept"} 3"#,
        r#"inplay_rule_bytes_total{rule="web",action="accept"} 120"#,
        r#"inplay_default_packets_total{action="drop"} 2"#,
        r#"inplay_interface_packets_total{interface="wan0",outcome="dropped"} 3"#,
        r#"inplay_interface_state{interface="absent0",state="pending"} 1"#,
        r#"inplay_interface_state{interface="wan0",state="failed"} 0"#,
        "inplay_rules_never_hit 4.0",
    ] {
        assert!(page.lines().any(|found| found == line), "no {line} in\n{page}");
    }
    assert_eq!(names(&page), names(MANUAL));

    let alerts = fs::read_to_string(ALERTS).unwrap();
    Command::new("promtool").args(["check", "rules", ALERTS]).succeed();
    assert_eq!(names(&alerts).difference(&names(&page)).next(), None);
    assert!(alerts.contains(r#"event="flow_table_full""#) && page.contains(r#"event="flow_table_full""#));

    let status = |request| http(&watched.host, ADDRESS, request).unwrap().0;
    assert_eq!(
        ["GET /", "POST /metrics", "HEAD /metrics", "GET /metrics?x=1", "?"].map(status),
        [404, 405, 200, 200, 400]
    );
}

#[test]
fn prometheus_scrapes_it_and_notices_a_refused_reload() {
    let watched = Watched::with_traffic();
    assert_eq!(watched.daemon.reload("default dorp").code, Some(1));
    let settings = watched.daemon.directory().join("prometheus.yml");
    let text = format!(
        "global: {{scrape_interval: 1s, evaluation_interval: 1s}}\n\
         rule_files: [{ALERTS:?}]\n\
         scrape_configs: [{{job_name: inplay, static_configs: [{{targets: [{ADDRESS:?}]}}]}}]\n"
    );
    fs::write(&settings, text).unwrap();
    let mut prometheus = watched.host.command("prometheus");
    prometheus.args([
        "--storage.tsdb.path=/run/prometheus",
        "--web.listen-address",
        PROMETHEUS,
        "--config.file",
    ]);
    let _prometheus = prometheus.arg(settings).start();
    let label = |metric: &str, label: &str| -> Option<Vec<String>> {
        let (_, body) = http(&watched.host, PROMETHEUS, &format!("GET /api/v1/query?query={metric}")).ok()?;
        let answer: Value = serde_json::from_str(&body).ok()?;
        let series = answer["data"]["result"].as_array().filter(|series| !series.is_empty())?;
        let values = series.iter().map(|series| Some(series["metric"][label].as_str()?.to_owned()));
        values.collect::<Option<BTreeSet<_>>>().map(Vec::from_iter)
    };
    wait_for("an alert", || {
        label("ALERTS", "alertname")
            .is_some_and(|names| names == ["InplayInterfaceAbsent", "InplayReloadRefused"])
    });
    let rules = label("inplay_rule_packets_total", "rule").unwrap();
    assert!(rules.len() == 4 && rules.iter().any(|rule| rule == AWKWARD), "{rules:?}");
}

#[test]
fn alerts_fire_for_any_problem_and_for_an_interface_that_stays_absent() {
    let cases = format!(
        r#"
rule_files: [{ALERTS:?}]
tests:
  - interval: 1m
    input_series:
      - {{series: 'inplay_healthy{{instance="sick"}}', values: 0x30}}
      - {{series: 'inplay_healthy{{instance="well"}}', values: 1x30}}
      - {{series: 'inplay_interface_state{{interface="renamed0",state="pending"}}', values: 1x30}}
      - {{series: 'inplay_interface_state{{interface="redialling0",state="pending"}}', values: 0x25 1x4}}
      - {{series: 'inplay_interface_state{{interface="wan0",state="attached"}}', values: 1x30}}
    promql_expr_test:
      - expr: count by (alertname, instance, interface) (ALERTS{{alertstate="firing"}})
        eval_time: 30m
        exp_samples:
          - {{labels: '{{alertname="InplayUnhealthy",instance="sick"}}', value: 1}}
          - {{labels: '{{alertname="InplayInterfaceAbsent",interface="renamed0"}}', value: 1}}
"#
    );
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, cases).unwrap();
    Command::new("promtool").args(["test", "rules"]).arg(file.path()).succeed();
}

#[test]
fn a_large_policy_has_a_page_of_bounded_size_that_loses_no_packet() {
    let mut policy = String::from("default accept\n");
    let ports = (1..500).map(|port| (port * 2).to_string()).collect::<Vec<_>>().join(", ");
    policy += &format!("drop proto udp dport {{ {ports} }}\n");
    policy.extend((1..=5000).map(|port| format!("drop proto tcp dport {port}\n")));
    policy += "drop proto sctp name \"last, but named\"\n";
    let watched = Watched::start(&policy);
    watched.wire.send(&crate::syn(5000));
    wait_for("the packet", || scrape(&watched.host).contains("\ninplay_other_rules_packets_total 1\n"));
    let page = scrape(&watched.host);
    promtool_accepts(&page);
    assert_eq!(page.lines().filter(|line| line.starts_with("inplay_rule_packets_total")).count(), 1000);
    assert!(page.contains("last, but named"));
    assert!(page.lines().all(|line| line.len() < 300));
}

#[test]
fn stalled_clients_hold_nothing_for_long() {
    let watched = Watched::with_traffic();
    // Only sockets: the daemon may still be loading its other programs in the background.
    let descriptors = || {
        let open = fs::read_dir(format!("/proc/{}/fd", watched.daemon.pid())).unwrap();
        let targets = open.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok());
        targets.filter(|target| target.to_string_lossy().starts_with("socket:")).count()
    };
    let idle = descriptors();
    let stall = |_| {
        let mut stream = TcpStream::connect(ADDRESS).unwrap();
        stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: ").unwrap();
        stream
    };
    let stalled: Vec<_> = watched.host.run(|| (0..120).map(stall).collect());
    assert!(scrape(&watched.host).contains("inplay_healthy"));
    let busy = descriptors();
    assert!(busy < idle + 100, "{idle} descriptors became {busy}");
    wait_for("the daemon to hang up", || descriptors() <= idle);
    drop(stalled);
}

#[test]
fn nothing_listens_unless_it_is_set() {
    let host = Netns::new();
    let _daemon = Daemon::start(&host, crate::POLICY, &["--iface", "absent0"]);
    assert_eq!(host.sh("ss --no-header --listening --tcp"), "");
}
