//! nftables rule sets as JSON.
#![no_main]

use inplay_config::import::netfilter::{Listing, Rules, convert, from_nft};
use inplay_fuzz::{assert_means, netfilter};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((input, options)) = netfilter(bytes) else { return };
    // The same text also goes to what finds the rules' lines.
    let listing = Listing { text: Some(input.text.clone()), files: vec![input.clone()], json: input };
    if let Ok(conversion) = convert(&Rules::new(Vec::new(), vec![listing.clone()]), &options, None) {
        assert_means(&conversion.to_string(), &conversion.policy);
    }
    if let Ok(import) = from_nft(&[listing], &options) {
        assert_means(&import.to_string(), &import.policy);
    }
});
