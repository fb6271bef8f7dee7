//! List files as they are published.

mod documents;
mod lines;
mod mmdb;
mod policies;
mod tables;

use std::path::Path;

use inplay_config::{Error, list};

use crate::{assert_says, load, refusal};

fn select(bytes: impl AsRef<[u8]>, values: &[&str]) -> Result<String, Error> {
    let text = list::decode(bytes.as_ref().to_vec()).map_err(|cause| Error::new(cause.to_string()))?;
    let values: Vec<_> = values.iter().map(ToString::to_string).collect();
    let items = list::selected(&text, Path::new("list.txt"), &values)?;
    Ok(items.iter().map(ToString::to_string).collect::<Vec<_>>().join(" "))
}

fn read(text: &str) -> Result<String, Error> {
    select(text, &[])
}

/// Reports every case that is wrong, and not only the first.
#[track_caller]
fn assert_gives(cases: &[(&str, &str)]) {
    let results =
        cases.iter().map(|(text, expected)| (text, expected, read(text).map_err(|it| it.to_string())));
    let wrong: Vec<_> = results.filter(|(_, expected, got)| got.as_deref() != Ok(expected)).collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[track_caller]
fn assert_refuses(cases: &[(&str, &str)]) {
    let results = cases.iter().map(|(text, cause)| (text, cause, read(text).map_err(|it| it.to_string())));
    let wrong: Vec<_> =
        results.filter(|(_, cause, got)| !got.as_ref().is_err_and(|it| it.contains(**cause))).collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn each_format_gives_its_addresses() {
    for (text, expected) in [
        (
            "#\n# a netset\n#\n192.0.2.0/24\n\n  198.51.100.7 \n2001:DB8::/32",
            "192.0.2.0/24 198.51.100.7 2001:db8::/32",
        ),
        ("; a DROP list\n192.0.2.0/24 ; SBL1\n198.51.100.0/25;SBL2", "192.0.2.0/24 198.51.100.0/25"),
        (
            "{\"cidr\":\"192.0.2.0/24\",\"sblid\":\"SBL1\"}\n{\"type\":\"metadata\",\"records\":1}",
            "192.0.2.0/24",
        ),
        ("192.0.2.1\t11\n192.0.2.2\t9", "192.0.2.1 192.0.2.2"),
        ("192.000.002.010 - 192.000.002.099 , 000 , Some #1, Inc.", "192.0.2.10-192.0.2.99"),
        (
            "192.0.2.0-192.0.2.3,100,x\n192.0.2.8 -192.0.2.9\n192.0.2.16- 192.0.2.17",
            "192.0.2.0/30 192.0.2.8/31 192.0.2.16/31",
        ),
        ("192.0.2.0/255.255.255.128\n198.51.100.0 255.255.255.0", "192.0.2.0/25 198.51.100.0/24"),
        ("192.0.2.0\t192.0.2.255\t24\t1000\tSome network", "192.0.2.0/24"),
        (
            "192.0.2.77/24\n\"192.0.2.1\",\"seen today\"\n192.0.2.2 - a scanner",
            "192.0.2.0/24 192.0.2.1 192.0.2.2",
        ),
        (
            "create s hash:net family inet\nadd s 192.0.2.0/24 timeout 5 comment \"a nomatch b\"",
            "192.0.2.0/24",
        ),
    ] {
        assert_eq!(read(text).unwrap(), expected, "{text}");
    }
}

#[test]
fn a_line_that_is_not_understood_refuses_the_list() {
    for (text, expected) in [
        ("\n<!DOCTYPE html>\n<html>", "list.txt:2: this is an HTML"),
        ("404: Not Found", "list.txt:1:"),
        ("{\"message\":\"rate limit exceeded\"}", "holds no address"),
        ("{\"cidr\":\"192.0.2.0/24\"", "cut short"),
        ("192.0.2.1\n192.0.2", "list.txt:2: `192.0.2` is not an IP address"),
        ("192.0.2.0/", "no valid prefix length"),
        ("192.0.2.0 /24", "space before its slash"),
        ("192.0.2.1 -", "has no end"),
        ("192.0.2.1 - 192.0.2.256 , 000 , x", "`192.0.2.256`"),
        ("192.0.2.9 - 192.0.2.1", "runs backwards"),
        ("192.0.2.1,192.0.2.9", "two entries or one range"),
        ("192.0.2.1;192.0.2.9", "two entries or one range"),
        ("192.0.2.1, 192.0.2.300", "two entries or one range"),
        ("0.0.0.0 ads.example", "hosts file"),
        ("create s hash:ip,port", "addresses alone"),
        ("create s hash:ip netmask 24", "`netmask` changes"),
        ("add s 192.0.2.0/28 comment \"a b\" nomatch", "`nomatch` changes"),
        ("add s 192.0.2.1,tcp:80", "not an IP address"),
    ] {
        assert_says(&refusal(read(text)), expected);
    }
}

#[test]
fn an_empty_list_needs_permission() {
    let policy = |option| format!("default accept\nset s = file \"s\" {option}\ndrop from @s to 192.0.2.1");
    assert_says(&refusal(load(&[("p", &policy("")), ("s", "# only a heading\n")])), "s: the list is empty");
    assert_eq!(load(&[("p", &policy("allow-empty")), ("s", "")]).unwrap().rules.len(), 1);
    assert_says(&refusal(load(&[("p", &policy("allow-empty")), ("s", "<html>")])), "HTML");
}

#[test]
fn a_list_may_hold_items_of_any_kind() {
    let policy =
        load(&[("p", "default drop\nset s = file \"s\"\naccept dport @s"), ("s", "ssh # admin\n80, 443")]);
    assert_eq!(policy.unwrap().rules[0].clauses[0].set_definition().unwrap(), "set s = { 22, 80, 443 }");
}
