//! `iptables-save` dumps.
#![no_main]

use inplay_config::import::netfilter::{Rules, convert, from_iptables};
use inplay_fuzz::{assert_means, netfilter};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((input, options)) = netfilter(bytes) else { return };
    if let Ok(conversion) = convert(&Rules::new(vec![vec![input.clone()]], Vec::new()), &options, None) {
        assert_means(&conversion.to_string(), &conversion.policy);
    }
    if let Ok(import) = from_iptables(&[input], &options) {
        assert_means(&import.to_string(), &import.policy);
    }
});
