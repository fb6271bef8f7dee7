//! Whether an interface takes VLAN tags off frames before XDP sees them, by the ethtool ioctl.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;
use std::sync::OnceLock;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Stripping {
    /// 802.1Q tags.
    pub customer: bool,
    /// 802.1ad tags.
    pub service: bool,
}

const GET_STRINGS: u32 = 0x1b;
const GET_STRING_COUNTS: u32 = 0x37;
const GET_FEATURES: u32 = 0x3a;
const FEATURE_NAMES: u32 = 4;
const NAME_WORDS: usize = 8;

impl Stripping {
    pub(super) fn of(interface: &str) -> io::Result<Self> {
        // A feature's bit differs between kernels, and is found by its name.
        static NAMES: OnceLock<Vec<String>> = OnceLock::new();
        let names = match NAMES.get() {
            Some(names) => names,
            None => feature_names(interface).map(|names| NAMES.get_or_init(|| names))?,
        };
        let blocks = names.len().div_ceil(32);
        // SAFETY: the answer is as many blocks of four words as were asked for.
        let features = unsafe { ethtool(interface, &[GET_FEATURES, blocks as u32], blocks * 4) }?;
        let is_on = |name: &str| {
            let bit = names.iter().position(|other| other == name);
            // A block has the words available, requested, active and fixed.
            bit.is_some_and(|bit| features[bit / 32 * 4 + 2] >> (bit % 32) & 1 == 1)
        };
        Ok(Self { customer: is_on("rx-vlan-hw-parse"), service: is_on("rx-vlan-stag-hw-parse") })
    }
}

fn feature_names(interface: &str) -> io::Result<Vec<String>> {
    let mask = (1_u64 << FEATURE_NAMES).to_ne_bytes();
    let mask = mask.as_chunks::<4>().0;
    let request = [GET_STRING_COUNTS, 0, u32::from_ne_bytes(mask[0]), u32::from_ne_bytes(mask[1])];
    // SAFETY: the answer is one word for the one bit of the mask.
    let count = unsafe { ethtool(interface, &request, 1) }?[0];
    // SAFETY: the answer is `count` names, a number that is fixed when the kernel is built.
    let words =
        unsafe { ethtool(interface, &[GET_STRINGS, FEATURE_NAMES, count], count as usize * NAME_WORDS) }?;
    let name = |words: &[u32]| {
        words
            .iter()
            .flat_map(|word| word.to_ne_bytes())
            .take_while(|byte| *byte != 0)
            .map(char::from)
            .collect()
    };
    Ok(words.chunks(NAME_WORDS).map(name).collect())
}

/// Returns the `answer` words that follow `request`.
///
/// # Safety
///
/// The kernel must answer `request` with no more than that.
unsafe fn ethtool(interface: &str, request: &[u32], answer: usize) -> io::Result<Vec<u32>> {
    let mut words = request.to_vec();
    words.resize(request.len() + answer, 0);
    let mut ifr_name = [0; libc::IFNAMSIZ];
    for (place, byte) in ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *place = byte as libc::c_char;
    }
    // SAFETY: `ifreq` is plain data, for which zeroes are valid.
    let mut call = libc::ifreq { ifr_name, ..unsafe { std::mem::zeroed() } };
    call.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
    let socket = UnixDatagram::unbound()?;
    // SAFETY: `call` points at `words`, which by the caller's word has room for the answer.
    match unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut call) } {
        0 => Ok(words.split_off(request.len())),
        _ => Err(io::Error::last_os_error()),
    }
}
