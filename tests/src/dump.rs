//! Published `iptables-save` dumps, which were often edited by hand.

/// A dump that the kernel will load, and what that took.
pub fn repaired_dump(text: &str) -> (String, Vec<&'static str>) {
    let mut repairs = Vec::new();
    let (mut loadable, mut in_table) = (String::new(), false);
    for (number, line) in text.lines().enumerate() {
        let mut line = line.to_owned();
        let mut repair = |what, from: &str, to: &str| {
            if line.contains(from) {
                line = line.replace(from, to);
                repairs.push(what);
            }
        };
        repair(
            "made up the redacted MACs",
            "XX:XX:XX:XX:XX:XX",
            &format!("02:00:00:00:{:02x}:{:02x}", number >> 8 & 255, number & 255),
        );
        repair("made up the redacted addresses", "<private_ip>", "192.0.2.77");
        repair("respelt the old negation", " -d ! ", " ! -d ");
        repair("respelt the old negation", " -s ! ", " ! -s ");
        in_table |= line.starts_with('*');
        if in_table {
            loadable.extend([&line, "\n"]);
        } else if !line.trim().is_empty() && !line.starts_with('#') {
            repairs.push("left out the text around the tables");
        }
        in_table &= line.trim() != "COMMIT";
    }
    repairs.sort_unstable();
    repairs.dedup();
    (loadable, repairs)
}
