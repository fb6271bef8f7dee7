//! JSON in the shapes that the clouds publish.

use super::*;

const RECORDS: &str = r#"{"syncToken": "1", "prefixes": [
    {"ip_prefix": "192.0.2.0/24", "region": "north-1", "service": "CDN"},
    {"ipv4Prefix": "198.51.100.0/24", "scope": "south-1", "service": "Compute"}
], "ipv6_prefixes": [{"ipv6_prefix": "2001:db8::/32", "region": "north-1", "service": "Compute"}]}"#;
const ARRAYS: &str = r#"{"secure": true, "ssh_keys": ["ssh-ed25519 AAAA"], "hooks": ["192.0.2.0/24"],
    "web": ["198.51.100.0/24", "2001:db8::/32"], "domains": {"website": ["*.example.com"]}}"#;
const GROUPS: &str = r#"{"cloud": "Public", "values": [
    {"name": "Mail", "properties": {"region": "north", "addressPrefixes": ["192.0.2.0/24"], "features": ["API"]}},
    {"region": "south", "cidrs": [{"cidr": "198.51.100.0/24", "tags": ["A"]}, {"cidr": "2001:db8::/32", "tags": ["B"]}]}
]}"#;

#[test]
fn each_shape_gives_all_its_entries() {
    let all = "192.0.2.0/24 198.51.100.0/24 2001:db8::/32";
    for document in [RECORDS, ARRAYS, GROUPS] {
        assert_gives(&[
            (document, all),
            (&document.replace('\n', ""), all),
            (&document.replace('/', "\\/"), all),
        ]);
    }
    assert_gives(&[
        (r#"[{"cidr": "192.0.2.0/24"}]"#, "192.0.2.0/24"),
        (r#"{"192.0.2.1": {"score": 3}}"#, "192.0.2.1"),
        (r#"[{"start": "192.0.2.1", "end": "192.0.2.9"}]"#, "192.0.2.1-192.0.2.9"),
        (r#"{"ips": ["192.0.2.1"], "ips": ["192.0.2.2"]} ["192.0.2.3"]"#, "192.0.2.1 192.0.2.2 192.0.2.3"),
        (r#"{"prefixes": []}"#, ""),
    ]);
}

#[test]
fn an_entry_is_selected_by_what_stands_beside_and_above_it() {
    for (document, value, expected) in [
        (RECORDS, "NORTH-1", "192.0.2.0/24 2001:db8::/32"),
        (RECORDS, "cdn", "192.0.2.0/24"),
        (ARRAYS, "web", "198.51.100.0/24 2001:db8::/32"),
        (GROUPS, "Mail", "192.0.2.0/24"),
        (GROUPS, "north", "192.0.2.0/24"),
        (GROUPS, "south", "198.51.100.0/24 2001:db8::/32"),
        (GROUPS, "B", "2001:db8::/32"),
    ] {
        assert_eq!(select(document, &[value]).unwrap(), expected, "{value}");
    }
    assert_says(&refusal(select(ARRAYS, &["domains"])), "`domains` selects nothing");
}

#[test]
fn a_damaged_document_or_an_error_in_its_place_is_refused() {
    assert_refuses(&[
        (&RECORDS[..RECORDS.len() - 2], "cut short"),
        (&RECORDS.replace("198.51.100.0", "198.51.100"), "list.txt:3: `198.51.100"),
        (&RECORDS.replace("\"198.51.100.0/24\"", "\"\""), "list.txt:3"),
        (&RECORDS.replace("\"198.51.100.0/24\"", "null"), "list.txt:3"),
        (&ARRAYS.replace("198.51.100.0", "198.51.100"), "list.txt:2"),
        (&ARRAYS.replace("192.0.2.0", "192.0.2"), "list.txt:1"),
        (&RECORDS.replace("\"CDN\"", "CDN"), "list.txt:2: this is not valid JSON"),
        (r#"{"error": "slow down", "ip": "192.0.2.1"}"#, "reports an error"),
        (r#"{"message": "no", "data": []}"#, "holds no address"),
        (r#"{"version": "1.2.3.4"}"#, "does not say that it is an entry"),
        (r#"[["192.0.2.1", "192.0.2.9"]]"#, "could be ranges"),
        (&"[".repeat(100_000), "not valid JSON"),
    ]);
}
