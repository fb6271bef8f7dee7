//! MaxMind databases, written here from the format's specification.

use std::net::Ipv6Addr;

use serde_json::{Value, json};

use super::*;

fn encode(value: &Value, out: &mut Vec<u8>) {
    let control = |kind: u8, size: usize| {
        assert!(size < 29);
        if kind < 8 { vec![kind << 5 | size as u8] } else { vec![size as u8, kind - 7] }
    };
    match value {
        Value::String(text) => out.extend(control(2, text.len()).into_iter().chain(text.bytes())),
        Value::Bool(flag) => out.extend(control(14, usize::from(*flag))),
        Value::Array(items) => {
            out.extend(control(11, items.len()));
            items.iter().for_each(|item| encode(item, out));
        }
        Value::Object(members) => {
            out.extend(control(7, members.len()));
            for (key, value) in members {
                encode(&json!(key), out);
                let (kind, bytes) = match &**key {
                    "build_epoch" => (9, 8),
                    "node_count" | "autonomous_system_number" => (6, 4),
                    _ => (5, 2),
                };
                match value.as_u64() {
                    Some(number) => {
                        out.extend([&control(kind, bytes), &number.to_be_bytes()[8 - bytes..]].concat())
                    }
                    None => encode(value, out),
                }
            }
        }
        _ => panic!("cannot write {value}"),
    }
}

#[derive(Clone, Copy)]
enum Edge {
    Nothing,
    Node(usize),
    Data(usize),
}

fn file(nodes: &[[Edge; 2]], data: &[u8]) -> Vec<u8> {
    let record = |edge: &Edge| match *edge {
        Edge::Nothing => nodes.len(),
        Edge::Node(node) => node,
        Edge::Data(offset) => nodes.len() + 16 + offset,
    };
    let tree: Vec<u8> = nodes.iter().flatten().flat_map(|edge| (record(edge) as u32).to_be_bytes()).collect();
    let mut file = [&tree[..], &[0; 16], data, b"\xab\xcd\xefMaxMind.com"].concat();
    let metadata = json!({
        "binary_format_major_version": 2, "binary_format_minor_version": 0, "build_epoch": 1,
        "database_type": "Test", "description": {"en": "Test"}, "ip_version": 6, "languages": ["en"],
        "node_count": nodes.len(), "record_size": 32,
    });
    encode(&metadata, &mut file);
    file
}

/// IPv4 networks are written as the format keeps them, within `::/96`.
fn database(networks: &[(&str, u32, Value)]) -> Vec<u8> {
    let (mut nodes, mut data) = (vec![[Edge::Nothing; 2]], Vec::new());
    for (start, length, record) in networks {
        let bits = start.parse::<Ipv6Addr>().unwrap().to_bits();
        let side = |depth: u32| (bits >> (127 - depth) & 1) as usize;
        let mut at = 0;
        for depth in 0..length - 1 {
            if let Edge::Node(next) = nodes[at][side(depth)] {
                at = next;
            } else {
                nodes[at][side(depth)] = Edge::Node(nodes.len());
                at = nodes.len();
                nodes.push([Edge::Nothing; 2]);
            }
        }
        nodes[at][side(length - 1)] = Edge::Data(data.len());
        encode(record, &mut data);
    }
    file(&nodes, &data)
}

fn countries() -> Vec<u8> {
    let place = |code, name| json!({"iso_code": code, "names": {"en": name, "de": "Irgendwo"}});
    let nowhere = json!({"country": place("ZZ", "Nowhere"), "registered_country": place("YY", "Elsewhere")});
    let american = json!({
        "continent": {"code": "NA", "names": {"en": "North America"}},
        "country": place("US", "United States"),
        "subdivisions": [place("CA", "California")],
    });
    database(&[
        ("::192.0.2.0", 120, nowhere.clone()),
        ("::ffff:192.0.2.0", 120, nowhere.clone()),
        ("2002:c000:200::", 40, nowhere.clone()),
        ("2001:db8::", 32, nowhere),
        ("::198.51.100.0", 121, american),
        ("::198.51.100.128", 121, json!({"registered_country": place("YY", "Elsewhere")})),
        ("::203.0.113.0", 120, json!({"autonomous_system_number": 64500, "is_anycast": true})),
    ])
}

#[test]
fn networks_are_selected_by_where_they_are_and_whose() {
    for (value, expected) in [
        ("zz", "192.0.2.0/24 2001:db8::/32"),
        ("Nowhere", "192.0.2.0/24 2001:db8::/32"),
        ("YY", "198.51.100.128/25"),
        ("north america", "198.51.100.0/25"),
        ("AS64500", "203.0.113.0/24"),
        ("is_anycast", "203.0.113.0/24"),
    ] {
        assert_eq!(select(countries(), &[value]).unwrap(), expected, "{value}");
    }
    for other_country in ["NA", "CA"] {
        assert_says(&refusal(select(countries(), &[other_country])), "selects nothing");
    }
    assert_says(&refusal(select(countries(), &[])), "describes the whole Internet");
}

#[test]
fn the_stored_form_of_a_database_stays() {
    let sample = include_bytes!("../../../../fuzz/seeds/list/countries.mmdb");
    if std::env::var_os("WRITE_SEED").is_some() {
        std::fs::write("../fuzz/seeds/list/countries.mmdb", countries()).unwrap();
    }
    let text = list::decode(sample.to_vec()).unwrap();
    assert!(text.starts_with("\0mmdb-base64-1 AAAAAQ"), "{:?}", &text[..30]);
    assert_eq!(select(sample, &["US"]).unwrap(), "198.51.100.0/25");
}

#[test]
fn a_tree_without_end_is_refused() {
    let endless = file(&[[Edge::Node(1); 2], [Edge::Node(0), Edge::Nothing]], &[]);
    let mut doubling: Vec<_> = (1..100).map(|next| [Edge::Node(next); 2]).collect();
    doubling.push([Edge::Nothing; 2]);
    for database in [endless, file(&doubling, &[])] {
        assert_says(&refusal(select(database, &["ZZ"])), "is damaged");
    }
}

#[test]
fn damage_is_survived_and_a_cut_is_refused() {
    let (sound, mut rng) = (countries(), fastrand::Rng::with_seed(1));
    let refused = (0..1000).filter(|_| {
        let mut bytes = sound.clone();
        bytes[rng.usize(..sound.len())] = rng.u8(..);
        select(bytes, &["ZZ"]).is_err()
    });
    assert!((30..970).contains(&refused.count()));
    for length in (1..sound.len()).step_by(7) {
        assert!(select(&sound[..length], &["ZZ"]).is_err(), "{length}");
    }
}
