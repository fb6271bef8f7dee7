//! One end of an honest TCP connection, with one segment in flight at a time.

use inplay_tests::tcp_flags::{ACK, FIN, RST, SYN};

#[derive(Clone, Copy, Debug)]
pub struct Segment {
    pub flags: u8,
    pub sequence: u32,
    pub acknowledgement: u32,
    pub data: u32,
}

impl Segment {
    pub fn has(self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    fn end(self) -> u32 {
        self.sequence.wrapping_add(self.data + u32::from(self.has(SYN | FIN)))
    }

    /// What a host answers that knows no such connection.
    fn refusal(self) -> Option<Self> {
        let (flags, sequence, acknowledgement) =
            if self.has(ACK) { (RST, self.acknowledgement, 0) } else { (RST | ACK, 0, self.end()) };
        (!self.has(RST)).then_some(Self { flags, sequence, acknowledgement, data: 0 })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum State {
    #[default]
    Closed,
    SynSent,
    SynReceived,
    Synchronised,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct End {
    state: State,
    next: u32,
    expected: u32,
    unacknowledged: Option<Segment>,
    sent_fin: bool,
    received_fin: bool,
}

impl End {
    fn bare(&self, flags: u8) -> Segment {
        let acknowledgement = if flags & ACK == 0 { 0 } else { self.expected };
        Segment { flags, sequence: self.next, acknowledgement, data: 0 }
    }

    fn send(&mut self, flags: u8, data: u32) -> Option<Segment> {
        let segment = Segment { data, ..self.bare(flags) };
        (self.next, self.unacknowledged) = (segment.end(), Some(segment));
        self.unacknowledged
    }

    fn is_finished(&self) -> bool {
        self.state == State::Closed || self.sent_fin && self.received_fin && self.unacknowledged.is_none()
    }

    fn can_write(&self) -> bool {
        self.state == State::Synchronised && !self.sent_fin && self.unacknowledged.is_none()
    }

    pub fn connect(&mut self, first: u32) -> Option<Segment> {
        self.is_finished().then_some(())?;
        *self = Self { state: State::SynSent, next: first, ..Self::default() };
        self.send(SYN, 0)
    }

    pub fn write(&mut self, data: u32) -> Option<Segment> {
        self.can_write().then(|| self.send(ACK, data))?
    }

    pub fn close(&mut self) -> Option<Segment> {
        self.can_write().then_some(())?;
        self.sent_fin = true;
        self.send(FIN | ACK, 0)
    }

    pub fn abort(&mut self) -> Option<Segment> {
        let reset = (self.state == State::Synchronised && !self.is_finished()).then(|| self.bare(RST | ACK));
        *self = Self::default();
        reset
    }

    pub fn retransmit(&self) -> Option<Segment> {
        self.unacknowledged
            .map(|old| Segment { acknowledgement: self.bare(old.flags).acknowledgement, ..old })
    }

    pub fn keep_alive(&self) -> Option<Segment> {
        self.can_write().then(|| Segment { sequence: self.next.wrapping_sub(1), ..self.bare(ACK) })
    }

    /// Returns the answer. If this end listens, `first` is the sequence number for a new connection.
    pub fn receive(&mut self, segment: Segment, first: Option<u32>) -> Option<Segment> {
        let acknowledges = segment.has(ACK) && segment.acknowledgement == self.next;
        if let Some(next) = first.filter(|_| segment.flags == SYN && self.is_finished()) {
            *self = Self { state: State::SynReceived, next, expected: segment.end(), ..Self::default() };
            return self.send(SYN | ACK, 0);
        }
        match self.state {
            State::Closed => segment.refusal(),
            State::SynSent if !acknowledges => segment.refusal().filter(|_| segment.has(ACK)),
            _ if segment.has(RST) => {
                if self.state == State::SynSent || segment.sequence == self.expected {
                    *self = Self::default();
                }
                None
            }
            State::SynSent if segment.has(SYN) => {
                (self.state, self.expected, self.unacknowledged) = (State::Synchronised, segment.end(), None);
                Some(self.bare(ACK))
            }
            State::SynSent => None,
            State::SynReceived if segment.flags == SYN && segment.end() == self.expected => self.retransmit(),
            State::SynReceived if segment.has(ACK) && !acknowledges => segment.refusal(),
            _ if segment.has(SYN) || segment.sequence != self.expected => Some(self.bare(ACK)),
            _ => {
                if acknowledges {
                    (self.state, self.unacknowledged) = (State::Synchronised, None);
                }
                self.expected = segment.end();
                self.received_fin |= segment.has(FIN);
                (segment.end() != segment.sequence).then(|| self.bare(ACK))
            }
        }
    }
}
