//! Stand-ins for the TC programs of other tools.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use inplay_tests::Netns;

fn bpf(command: libc::c_int, attributes: &[u64]) -> std::io::Result<libc::c_int> {
    // SAFETY: the callers' attributes hold only addresses that outlive the call, for the kernel to read.
    match unsafe { libc::syscall(libc::SYS_bpf, command, attributes.as_ptr(), size_of_val(attributes)) } {
        -1 => Err(std::io::Error::last_os_error()),
        result => Ok(result as libc::c_int),
    }
}

fn pair(low: u32, high: u32) -> u64 {
    u64::from(low) | u64::from(high) << 32
}

fn own(fd: libc::c_int) -> OwnedFd {
    // SAFETY: it is given only what the kernel has just opened.
    unsafe { OwnedFd::from_raw_fd(fd) }
}

/// `registers` has the source in its upper four bits.
fn instruction(code: u8, registers: u8, offset: u16, value: i32) -> u64 {
    pair(u32::from(code) | u32::from(registers) << 8 | u32::from(offset) << 16, value as u32)
}

#[derive(Clone, Copy)]
pub enum Place {
    FirstAtIngress,
    LastAtEgress,
}

pub struct Program(OwnedFd);

impl Program {
    fn load(body: &[u64], verdict: i32) -> Self {
        let code = [body, &[instruction(0xb7, 0, 0, verdict), instruction(0x95, 0, 0, 0)]].concat();
        Self(
            own(bpf(5, &[pair(3, code.len() as u32), code.as_ptr() as u64, c"MIT".as_ptr() as u64]).unwrap()),
        )
    }

    /// It ends the chain with "accept".
    pub fn accepting() -> Self {
        Self::load(&[], 0)
    }

    /// It changes one source port of plain IPv4, and passes every packet on.
    pub fn translating(from: u16, to: u16) -> Self {
        const PORT: u16 = 34;
        let body = [
            // The frame's start and end are in r2 and r3; it must hold the port.
            instruction(0x61, 0x12, 76, 0),
            instruction(0x61, 0x13, 80, 0),
            instruction(0xbf, 0x24, 0, 0),
            instruction(0x07, 0x04, 0, i32::from(PORT) + 2),
            instruction(0x2d, 0x34, 3, 0),
            instruction(0x69, 0x24, PORT, 0),
            instruction(0x55, 0x04, 1, from.to_be().into()),
            instruction(0x6a, 0x02, PORT, to.to_be().into()),
        ];
        Self::load(&body, -1)
    }

    /// Puts it on wan0 by TCX, or as a filter if the kernel has none. The result keeps it there.
    pub fn link(&self, gateway: &Netns, place: Place) -> Option<OwnedFd> {
        let (kind, flags) = match place {
            Place::FirstAtIngress => (46, 8),
            Place::LastAtEgress => (47, 0),
        };
        let attributes = [pair(self.0.as_raw_fd() as u32, gateway.ifindex("wan0")), pair(kind, flags)];
        let link = gateway.run(|| bpf(28, &attributes)).ok().map(own);
        if link.is_none() {
            self.add_filter(gateway, place);
        }
        link
    }

    pub fn add_filter(&self, gateway: &Netns, place: Place) {
        let place = match place {
            Place::FirstAtIngress => "ingress prio 1",
            Place::LastAtEgress => "egress prio 5",
        };
        gateway.run(|| bpf(6, &[c"/sys/fs/bpf/other".as_ptr() as u64, self.0.as_raw_fd() as u64])).unwrap();
        gateway.sh(&format!(
            "tc qdisc replace dev wan0 clsact
             tc filter add dev wan0 {place} protocol all bpf pinned /sys/fs/bpf/other da
             rm /sys/fs/bpf/other"
        ));
    }
}
