use inplay_tests::{CommandExt, binary, inplay, wait_for};
use serde_json::Value;

use crate::{Watched, syn};

#[test]
fn it_fits_a_terminal_follows_the_traffic_and_outlasts_the_daemon() {
    let mut watched = Watched::with_traffic();
    let host = watched.host.clone();
    let tmux = |args: &[&str]| {
        let mut tmux = host.command("tmux");
        tmux.args(["-u", "-f", "/dev/null", "-S", "/run/tmux"]).args(args).env("SHELL", "/bin/sh");
        tmux
    };
    let _server = tmux(&["-D"]).start();
    wait_for("tmux", || host.run(|| std::path::Path::new("/run/tmux").exists()));
    let script = r#""$0" top --interval 100ms; echo "ended with $?"; exec cat"#;
    tmux(&["new-session", "-d", "-x80", "-y24", "sh", "-c", script]).arg(binary()).succeed();
    let screen = || tmux(&["capture-pane", "-p"]).succeed();
    let shows = |text: &str| wait_for(text, || screen().contains(text));
    let first_rule =
        || screen().lines().skip_while(|line| !line.contains("RULE")).nth(1).unwrap_or("").to_owned();

    for text in ["4 rules", "wan0", "pending", "REJECTED/s", "PACKETS/s", "日本", "rows 1-5 of 5, by rate"]
    {
        shows(text);
    }
    assert!(first_rule().contains("web"), "{}", screen());
    wait_for("the rule with traffic to come first", || {
        watched.wire.send(&syn(22));
        first_rule().contains("quoted")
    });
    tmux(&["send-keys", "s", "s"]).succeed();
    shows("in policy order");
    assert!(first_rule().contains("web"), "{}", screen());

    watched.daemon.kill();
    shows("not running");
    watched.daemon.restart();
    wait_for("top to find the new daemon", || !screen().contains("not running"));

    for (columns, rows) in [("1", "1"), ("80", "10")] {
        tmux(&["resize-window", "-x", columns, "-y", rows]).succeed();
    }
    tmux(&["send-keys", "End"]).succeed();
    shows("rows 5-5 of 5");
    tmux(&["send-keys", "q"]).succeed();
    shows("ended with 0");
    assert!(!screen().contains("RULE"));
}

#[test]
fn json_is_a_line_an_interval() {
    let watched = Watched::with_traffic();
    let text = watched.host.inplay(["top", "--json", "--interval", "100ms", "--count", "2"]).succeed();
    assert_eq!(text.lines().count(), 2);
    for line in text.lines() {
        let web = &serde_json::from_str::<Value>(line).unwrap()["rules"][0];
        assert_eq!((web["packets"].as_u64(), web["packets_per_second"].as_f64()), (Some(3), Some(0.0)));
    }
}

#[test]
fn a_pipe_or_a_senseless_interval_is_refused() {
    assert!(inplay(["top"]).exits(2).stderr.contains("needs a terminal"));
    for interval in ["0s", "5", "2days"] {
        inplay(["top", "--json", "--interval", interval]).exits(2);
    }
}
