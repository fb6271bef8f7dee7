//! CSV and its relatives.

use super::*;

#[test]
fn a_table_is_read_however_a_spreadsheet_saves_it() {
    let rows =
        [["seen", "IP address", "port"], ["2026-01-01", "192.0.2.10", "443"], ["", "2001:db8::/32", ""]];
    for separator in [",", ";", "\t", "|", ", "] {
        for quote in ["", "\""] {
            for order in [[0, 1, 2], [1, 0, 2], [2, 0, 1]] {
                let [header, one, two] =
                    rows.map(|row| order.map(|at| format!("{quote}{}{quote}", row[at])).join(separator));
                let empty = separator.repeat(2);
                for title in [String::new(), format!("Weekly report{empty}\nMade on 2026-01-08\n{empty}\n")] {
                    let table = format!("{title}{header}\n{one}\n{empty}\n\n{header}\n{two}\n{empty}\n");
                    assert_gives(&[(&table, "192.0.2.10 2001:db8::/32")]);
                }
            }
        }
    }
}

#[test]
fn the_header_or_the_rows_say_where_the_entry_is() {
    assert_gives(&[
        (include_str!("../../../../fuzz/seeds/list/table.csv"), "192.0.2.10 2001:db8::1"),
        ("#\n# a list\nStart\tEnd\tNetblock\tAttacks\n192.0.2.0\t192.0.2.255\t24\t6286", "192.0.2.0/24"),
        ("first,last\n192.0.2.1,192.0.2.9", "192.0.2.1-192.0.2.9"),
        ("name,network,mask\nlab,192.0.2.0,255.255.255.0", "192.0.2.0/24"),
        ("ip,reporter\n192.0.2.1,198.51.100.1", "192.0.2.1"),
        ("Datum;Quelle\n01.02.2026;192.0.2.1", "192.0.2.1"),
        ("IP\n192.0.2.1", "192.0.2.1"),
        ("sep=;\nip;note\n192.0.2.1;x", "192.0.2.1"),
        ("2026-01-01,192.0.2.1,443\n2026-01-02,192.0.2.2,80", "192.0.2.1 192.0.2.2"),
        ("192.0.2.0,192.0.2.255,ZZ\n2001:db8::,2001:db8::ffff,ZZ", "192.0.2.0/24 2001:db8::/112"),
        ("\"3221225984\",\"3221226239\",\"ZZ\",\"Nowhere\"", "192.0.2.0/24"),
        ("seen,ip\n", ""),
    ]);
}

#[test]
fn a_row_in_doubt_refuses_the_table() {
    assert_refuses(&[
        ("seen,ip\ntoday,192.0.2.1\ntoday,192.0.2", "list.txt:3: `192.0.2`"),
        ("seen,ip\ntoday,unknown\ntoday,192.0.2.1", "list.txt:2: `unknown`"),
        ("seen,ip\ntoday,\n", "list.txt:2: the address is missing"),
        ("seen,ip\ntoday,192.0.2.1\nTotal: 1", "list.txt:3"),
        ("ip,reporter\n192.0.2,198.51.100.1", "list.txt:2"),
        ("src_ip,dst_ip\n192.0.2.1,198.51.100.1", "two entries or one range"),
        ("192.0.2.1,198.51.100.1,443", "two entries or one range"),
        ("first,last\n192.0.2.1,", "only one end"),
        ("ip,mask\n192.0.2.7,24", "could mean that host or the network"),
        ("ip,note\n192.0.2.1,\"open\n192.0.2.2,shut\"", "not closed"),
        ("a,192.0.2.1,x\nb,x,192.0.2.2", "in column 3 here"),
        ("192.0.2,2026-01-01\n192.0.2.2,2026-01-01", "list.txt:1"),
        ("Your address is blocked\n192.0.2.1", "list.txt:1"),
        ("Too many requests, try again later", "list.txt:1"),
    ]);
}

#[test]
fn a_value_selects_the_rows_that_have_it_as_a_whole_field() {
    let geofeed =
        "192.0.2.0/24,NL,NL-NH,Amsterdam,\n198.51.100.0/24,US,US-NY,New York,1\n2001:db8::/32,nl,,,";
    assert_eq!(select(geofeed, &["nL"]).unwrap(), "192.0.2.0/24 2001:db8::/32");
    assert_eq!(select(geofeed, &["new york", "NL-NH"]).unwrap(), "192.0.2.0/24 198.51.100.0/24");
    assert_says(&refusal(select(geofeed, &["NL", "York"])), "`York` selects nothing");
    assert_says(&refusal(select(format!("{geofeed}\n192.0.2,DE"), &["NL"])), "list.txt:4");

    let networks = "network,asn,users\n192.0.2.0/24,64500,1\n198.51.100.0/24,AS64501,64500";
    assert_eq!(select(networks, &["AS64500"]).unwrap(), "192.0.2.0/24");
    assert_eq!(select(networks, &["as64501"]).unwrap(), "198.51.100.0/24");
}

#[test]
fn north_america_is_not_namibia() {
    for header in ["", "start,end,continent,country\n"] {
        let table = format!("{header}192.0.2.0,192.0.2.255,NA,US\n198.51.100.0,198.51.100.255,AF,NA");
        assert_eq!(select(table, &["NA"]).unwrap(), "198.51.100.0/24");
    }
}

#[test]
fn a_table_of_the_whole_internet_needs_a_selection() {
    let table = "0.0.0.0,99.255.255.255,ZZ\n100.0.0.0,100.0.0.255,YY\n100.0.1.0,255.255.255.255,ZZ";
    assert_refuses(&[(table, "describes the whole Internet")]);
    assert_eq!(select(table, &["YY"]).unwrap(), "100.0.0.0/24");
    assert_gives(&[("0.0.0.0/1\n128.0.0.0/1", "0.0.0.0/1 128.0.0.0/1")]);
}
