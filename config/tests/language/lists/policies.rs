//! How a policy names a list, and what it learns of it.

use inplay_config::language::{Document, Files, Policy};

use super::*;

const TABLE: &str = "ip,country\n192.0.2.1,ZZ\n192.0.2.2,YY\n192.0.2.3,XX\n";

fn policy(options: &str) -> String {
    format!("default accept\nset s = file \"l\" {options}\ndrop from @s")
}

fn definition(policy: &Policy) -> String {
    policy.rules[0].clauses[0].set_definition().unwrap().to_string()
}

#[test]
fn select_takes_one_value_or_several() {
    for (options, expected) in [
        ("select \"yy\"", "192.0.2.2"),
        ("SELECT { \"ZZ\",\n \"XX\" } allow-empty", "192.0.2.1, 192.0.2.3"),
        ("allow-empty select { \"ZZ\" \"zz\" }", "192.0.2.1"),
    ] {
        let text = policy(options);
        let loaded = load(&[("p", &text), ("l", TABLE)]).unwrap().into();
        assert_says(&definition(&loaded), expected);
        assert_eq!(definition(&loaded).matches("192.").count(), expected.matches("192.").count());
        let mut files = Files::replay([("p", &*text), ("l", TABLE)].into_iter().collect());
        assert_says(&Document::load_from("p", &mut files).unwrap().with_rules(|_| true), options);
    }
}

#[test]
fn a_selection_that_cannot_be_meant_is_refused() {
    for (options, cause) in [
        ("select", "p:2: expected a value to select"),
        ("select { }", "at least one value"),
        ("select { ZZ }", "double quotes"),
        ("select \" \"", "cannot be empty"),
        ("select { \"ZZ\", \"UK\" }", "`UK` selects nothing"),
        ("select \"UK\" allow-empty", "`UK` selects nothing"),
    ] {
        assert_says(&refusal(load(&[("p", &policy(options)), ("l", TABLE)])), cause);
    }
    let ports = policy("select \"ZZ\"").replace("from", "dport");
    assert_says(&refusal(load(&[("p", &ports), ("l", "22")])), "used as a port");
}

#[test]
fn a_snapshot_of_the_first_release_can_be_read_as_that_did() {
    let list = "192.0.2.10 - 99\n198.51.100.0 to 198.51.100.9\n203.0.113.0 255.255.255.0\n{\"cidr\":\"::1\"}";
    let text = policy("");
    let files = [("p", &*text), ("l", list)];
    assert_says(&refusal(load(&files)), "l:1");
    let old = Policy::load_from("p", &mut Files::replay_as_first_release(files.into_iter().collect()));
    assert_eq!(definition(&old.unwrap()), "set s = { 192.0.2.10, 198.51.100.0, 203.0.113.0/24, ::1 }");
}
