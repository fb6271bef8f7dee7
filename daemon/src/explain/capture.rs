//! Frames from pcap and pcapng files, read as a stream and parsed as the kernel parses them.

use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::sync::Arc;

use flate2::bufread::MultiGzDecoder;
use inplay_common::frame::{self, Captured, Link, Unjudged};
use inplay_config::language::{Interface, item};
use pcap_parser::traits::{PcapNGPacketBlock, PcapReaderIterator};
use pcap_parser::{Block, Linktype, PcapBlockOwned, PcapError};

use super::Packet;

/// The largest record of a capture. tcpdump cuts frames at a sixteenth of this.
const RECORD_BYTES: usize = 4 << 20;

/// What is read at once, until a record needs more.
const BUFFER_BYTES: usize = 64 << 10;

#[derive(Debug, thiserror::Error)]
pub enum CaptureError {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("it is neither pcap nor pcapng")]
    Format,
    #[error("it ends inside a record")]
    Cut,
    #[error("it has a record that is damaged, or larger than {} MiB", RECORD_BYTES >> 20)]
    Damaged,
    #[error("its link type, {0}, is not Ethernet, Linux cooked, loopback or raw IP")]
    Link(Linktype),
}

/// A packet for the policy to judge, or the reason why it does not see the frame.
pub type Frame = Result<Packet, Unjudged>;

/// The frames of a capture. It ends at the first error.
pub struct Capture<'r> {
    reader: Option<Box<dyn PcapReaderIterator + Send + 'r>>,
    is_pcapng: bool,
    /// Of the reader's buffer.
    capacity: usize,
    /// Those of the current section; a pcap file has one.
    devices: Vec<Device>,
}

struct Device {
    link: Linktype,
    name: Option<Arc<str>>,
}

impl<'r> Capture<'r> {
    /// The input may be packed with gzip.
    pub fn new(input: impl Read + Send + 'r) -> Result<Self, CaptureError> {
        let mut input = BufReader::new(input);
        let mut input: Box<dyn Read + Send> = match input.fill_buf()? {
            [0x1f, ..] => Box::new(MultiGzDecoder::new(input)),
            _ => Box::new(input),
        };
        // The parser tells the format from its first read, and a pipe may give that only a few bytes.
        let mut start = Vec::new();
        input.by_ref().take(BUFFER_BYTES as u64).read_to_end(&mut start)?;
        let is_pcapng = start.starts_with(b"\n\r\r\n");
        let reader = pcap_parser::create_reader(BUFFER_BYTES, Cursor::new(start).chain(input));
        Ok(Self {
            reader: Some(reader.map_err(|_| CaptureError::Format)?),
            is_pcapng,
            capacity: BUFFER_BYTES,
            devices: Vec::new(),
        })
    }

    fn read(&mut self) -> Result<Option<Frame>, CaptureError> {
        let Some(reader) = &mut self.reader else { return Ok(None) };
        loop {
            // The parser overflows on a block that claims to be shorter than its own frame of 12 bytes.
            // In the other byte order, such a length is beyond the limit.
            if self.is_pcapng && matches!(reader.data().get(4..8), Some([..12, 0, 0, 0] | [0, 0, 0, ..12])) {
                return Err(CaptureError::Damaged);
            }
            match reader.next() {
                Ok((length, block)) => {
                    let frame = frame_in(&block, &mut self.devices)?;
                    reader.consume_noshift(length);
                    if frame.is_some() {
                        return Ok(frame);
                    }
                }
                Err(PcapError::Eof) => return Ok(None),
                Err(error @ (PcapError::Incomplete(_) | PcapError::BufferTooSmall)) => {
                    if error == PcapError::BufferTooSmall || reader.data().len() >= self.capacity {
                        self.capacity *= 2;
                        if self.capacity > RECORD_BYTES {
                            return Err(CaptureError::Damaged);
                        }
                        reader.grow(self.capacity);
                    }
                    reader.refill().map_err(|_| CaptureError::Cut)?;
                }
                Err(PcapError::UnexpectedEof) => return Err(CaptureError::Cut),
                Err(_) => return Err(CaptureError::Damaged),
            }
        }
    }
}

impl Iterator for Capture<'_> {
    type Item = Result<Frame, CaptureError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read().inspect_err(|_| self.reader = None).transpose()
    }
}

/// The frame in `block`, if it holds one.
fn frame_in(block: &PcapBlockOwned, devices: &mut Vec<Device>) -> Result<Option<Frame>, CaptureError> {
    let (device, bytes, length) = match block {
        PcapBlockOwned::Legacy(record) => (0, record.data, record.origlen),
        PcapBlockOwned::NG(Block::EnhancedPacket(record)) => {
            (record.if_id, record.packet_data(), record.origlen)
        }
        PcapBlockOwned::NG(Block::SimplePacket(record)) => (0, record.packet_data(), record.origlen),
        PcapBlockOwned::LegacyHeader(header) => {
            // The upper bits tell of a frame check sequence, which parsing takes for padding.
            *devices = vec![Device { link: Linktype(header.network.0 & 0xffff), name: None }];
            return Ok(None);
        }
        PcapBlockOwned::NG(Block::SectionHeader(_)) => {
            devices.clear();
            return Ok(None);
        }
        PcapBlockOwned::NG(Block::InterfaceDescription(description)) => {
            let name = description.if_name().and_then(Result::ok).and_then(linux_name);
            devices.push(Device { link: description.linktype, name });
            return Ok(None);
        }
        PcapBlockOwned::NG(_) => return Ok(None),
    };
    let device = devices.get(device as usize).ok_or(CaptureError::Damaged)?;
    let captured = Captured { bytes, len: length.max(bytes.len() as u32) };
    let parsed = match device.link {
        Linktype::ETHERNET => frame::parse(&captured, Link::Ethernet, None),
        Linktype::RAW | Linktype::IPV4 | Linktype::IPV6 | Linktype(12 | 14) => raw(captured),
        Linktype::NULL | Linktype::LOOP => after(captured, 4).and_then(raw),
        Linktype::LINUX_SLL => cooked(captured, &COOKED_V1),
        Linktype::LINUX_SLL2 => cooked(captured, &COOKED_V2),
        other => return Err(CaptureError::Link(other)),
    };
    Ok(Some(parsed.map(|packet| Packet::from_wire(&packet, device.name.clone()))))
}

/// A recorded name, unless it is that of `tcpdump -i any` or of another system's device.
fn linux_name(name: &str) -> Option<Arc<str>> {
    match (item::INTERFACE.parse)(name.trim_end_matches('\0')) {
        Ok(Interface::Named(name)) if &*name != "any" => Some(name),
        _ => None,
    }
}

type Parsed = Result<inplay_common::packet::Packet, Unjudged>;

fn after(captured: Captured, header: usize) -> Result<Captured, Unjudged> {
    let bytes = captured.bytes.get(header..).ok_or(Unjudged::Unreadable)?;
    Ok(Captured { bytes, len: captured.len - header as u32 })
}

fn raw(captured: Captured) -> Parsed {
    frame::parse(&captured, Link::raw(*captured.bytes.first().ok_or(Unjudged::Unreadable)?), None)
}

/// Where a Linux cooked header has its parts.
struct Cooked {
    ethertype: usize,
    hardware: usize,
    address: usize,
    length: usize,
}

const COOKED_V1: Cooked = Cooked { hardware: 2, address: 6, ethertype: 14, length: 16 };
const COOKED_V2: Cooked = Cooked { ethertype: 0, hardware: 8, address: 12, length: 20 };

fn cooked(captured: Captured, layout: &Cooked) -> Parsed {
    let payload = after(captured, layout.length)?;
    let number = |at: usize, length| {
        captured.bytes[at..at + length].iter().fold(0u64, |number, byte| number << 8 | u64::from(*byte))
    };
    let mut packet =
        frame::parse(&payload, Link::Bare { ethertype: number(layout.ethertype, 2) as u16 }, None)?;
    if matches!(number(layout.hardware, 2) as u16, libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK) {
        packet.mac = number(layout.address, 6);
    }
    Ok(packet)
}
