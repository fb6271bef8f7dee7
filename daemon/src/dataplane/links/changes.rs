//! Says when the interfaces need another look.
//!
//! What changed is not read: the answer is always to list everything again, which is also what an overflow of
//! the socket calls for.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use rtnetlink::sys::protocols::NETLINK_ROUTE;
use rtnetlink::sys::{Socket, SocketAddr};

/// Hears that interfaces or their TC filters have changed, and its [`Reminder`].
pub(crate) struct Changes {
    kernel: Socket,
    reminders: UnixDatagram,
}

/// Asks for another look, to finish work that was left.
pub(in crate::dataplane) struct Reminder(UnixDatagram);

impl Reminder {
    pub(in crate::dataplane) fn give(&self) {
        // If the socket is full, it has been given.
        let _ = self.0.send(&[0]);
    }
}

impl Changes {
    pub(in crate::dataplane) fn subscribe() -> io::Result<(Self, Reminder)> {
        let mut kernel = Socket::new(NETLINK_ROUTE)?;
        kernel.bind(&SocketAddr::new(0, (libc::RTMGRP_LINK | libc::RTMGRP_TC) as u32))?;
        let (reminders, reminder) = UnixDatagram::pair()?;
        reminders.set_nonblocking(true)?;
        reminder.set_nonblocking(true)?;
        Ok((Self { kernel, reminders }, Reminder(reminder)))
    }

    /// Returns after a change or a reminder, or after `patience`.
    pub(crate) fn wait(&self, patience: Duration) {
        let mut waiting = [self.kernel.as_raw_fd(), self.reminders.as_raw_fd()].map(|fd| libc::pollfd {
            fd,
            events: libc::POLLIN,
            revents: 0,
        });
        // SAFETY: the pointer and the length describe `waiting`.
        unsafe {
            libc::poll(
                waiting.as_mut_ptr(),
                waiting.len() as libc::nfds_t,
                patience.as_millis() as libc::c_int,
            )
        };
        while self.reminders.recv(&mut [0]).is_ok() {}
        // The bound keeps an endless storm of changes from putting off the answer to it.
        for _ in 0..4096 {
            let heard = self.kernel.recv(&mut &mut [0; 16][..], libc::MSG_DONTWAIT);
            if heard.is_err_and(|error| error.raw_os_error() != Some(libc::ENOBUFS)) {
                break;
            }
        }
    }
}
