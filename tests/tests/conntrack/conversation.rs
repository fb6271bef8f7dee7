//! Two hosts that talk at random, on one pair of ports, over a path that loses packets on either side of
//! the gateway.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::ops::Not;
use std::time::{Duration, Instant};

use fastrand::Rng;
use inplay::kernel::Hook;
use inplay_tests::Packet;
use inplay_tests::tcp_flags::SYN;

use crate::judges::{GRANTED, Judgement, Judges};
use crate::tcp::{End, Segment};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Inside,
    Outside,
}

impl Not for Side {
    type Output = Self;

    fn not(self) -> Self {
        if self == Self::Inside { Self::Outside } else { Self::Inside }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Protocol {
    Tcp,
    Udp,
    Echo,
}

#[derive(Clone, Copy, Debug)]
pub enum Message {
    Tcp(Segment),
    Datagram,
    Request,
    Reply,
    /// A router's ICMP error about the last packet that left.
    Error,
}

/// A packet that reached the gateway.
#[derive(Clone, Copy, Debug)]
pub struct Event {
    pub from: Side,
    pub message: Message,
    /// It reached both firewalls between these times, counted from the start of the conversation.
    pub during: [Duration; 2],
    /// It comes from outside, and the policy accepts it in any state.
    pub is_granted: bool,
    pub we_accept: bool,
    pub conntrack: Judgement,
}

impl Event {
    pub fn is_disputed(&self) -> bool {
        self.from == Side::Outside && self.we_accept != (self.conntrack == Judgement::Accepted)
    }
}

pub struct Conversation {
    pub protocol: Protocol,
    pub client: Side,
    pub events: Vec<Event>,
    rng: Rng,
    started: Instant,
    hosts: [SocketAddr; 2],
    ends: [End; 2],
    /// In a hundred packets, on each side of the gateway.
    loss: u8,
    last_sent: Option<Packet>,
}

impl Conversation {
    pub fn new(port: u16, mut rng: Rng) -> Self {
        let hosts = if rng.bool() { ["10.1.0.1", "10.2.0.1"] } else { ["fd01::1", "fd02::1"] };
        let protocols = [Protocol::Tcp, Protocol::Tcp, Protocol::Tcp, Protocol::Udp, Protocol::Echo];
        Self {
            protocol: rng.choice(protocols).unwrap(),
            events: Vec::new(),
            started: Instant::now(),
            hosts: hosts.map(|host| (host.parse::<IpAddr>().unwrap(), port).into()),
            ends: Default::default(),
            client: if rng.bool() { Side::Inside } else { Side::Outside },
            loss: rng.choice([0, 5, 20]).unwrap(),
            last_sent: None,
            rng,
        }
    }

    /// Once the firewalls have differed, they no longer see the same conversation.
    pub fn is_over(&self) -> bool {
        self.events.last().is_some_and(Event::is_disputed)
    }

    /// Says a few things, or nothing.
    pub fn talk(&mut self, judges: &mut Judges) {
        for _ in 0..self.rng.choice([0, 0, 1, 2, 4, 12]).unwrap() {
            let mut next = self.initiative();
            while let Some((from, message)) = next.filter(|_| !self.is_over()) {
                let arrives = !self.is_lost() && self.pass(from, message, judges) && !self.is_lost();
                next = arrives.then(|| self.answer(!from, message)).flatten().map(|answer| (!from, answer));
            }
        }
    }

    fn is_lost(&mut self) -> bool {
        self.rng.u8(..100) < self.loss
    }

    fn initiative(&mut self) -> Option<(Side, Message)> {
        if self.last_sent.is_some() && self.rng.u8(..10) == 0 {
            return Some((Side::Outside, Message::Error));
        }
        let (anyone, rng) = (if self.rng.bool() { Side::Inside } else { Side::Outside }, &mut self.rng);
        match self.protocol {
            Protocol::Udp => Some((anyone, Message::Datagram)),
            Protocol::Echo if rng.u8(..5) == 0 => Some((!self.client, Message::Reply)),
            Protocol::Echo => Some((self.client, Message::Request)),
            Protocol::Tcp => {
                let opening = rng.bool().then(|| self.ends[self.client as usize].connect(rng.u32(..)));
                if let Some(syn) = opening.flatten() {
                    return Some((self.client, Message::Tcp(syn)));
                }
                let end = &mut self.ends[anyone as usize];
                let segment = match rng.u8(..20) {
                    0 => end.abort(),
                    1 => {
                        *end = End::default();
                        None
                    }
                    2..4 => end.keep_alive(),
                    4..10 => end.retransmit().or_else(|| end.close()),
                    _ => end.retransmit().or_else(|| end.write(rng.u32(1..1000))),
                };
                Some((anyone, Message::Tcp(segment?)))
            }
        }
    }

    fn answer(&mut self, side: Side, message: Message) -> Option<Message> {
        match message {
            Message::Tcp(segment) => {
                let listens = side != self.client && self.rng.u8(..10) != 0;
                let first = listens.then(|| self.rng.u32(..));
                self.ends[side as usize].receive(segment, first).map(Message::Tcp)
            }
            Message::Datagram => self.rng.bool().then_some(Message::Datagram),
            Message::Request => Some(Message::Reply),
            Message::Reply | Message::Error => None,
        }
    }

    /// Whether the message gets through the gateway.
    fn pass(&mut self, from: Side, message: Message, judges: &mut Judges) -> bool {
        let opens = match message {
            Message::Tcp(segment) => segment.flags == SYN,
            Message::Datagram | Message::Request => self.rng.bool(),
            Message::Reply | Message::Error => false,
        };
        let is_granted = opens && from == Side::Outside && self.client == Side::Outside;
        let packet = self.packet(from, message).dscp(if is_granted { GRANTED } else { 0 });
        let before = self.started.elapsed();
        let (we_accept, conntrack) = match from {
            Side::Inside => (true, judges.leave(self.last_sent.insert(packet))),
            Side::Outside => judges.arrive(&packet, if self.rng.bool() { Hook::Xdp } else { Hook::Ingress }),
        };
        let during = [before, self.started.elapsed()];
        self.events.push(Event { from, message, during, is_granted, we_accept, conntrack });
        we_accept
    }

    fn packet(&self, side: Side, message: Message) -> Packet {
        let (from, to) = (self.hosts[side as usize], self.hosts[!side as usize]);
        let icmp = |v4, v6| Packet::icmp(from.ip(), to.ip(), if from.is_ipv4() { v4 } else { v6 }, 0);
        match message {
            Message::Tcp(Segment { flags, sequence, acknowledgement, data }) => Packet::tcp(from, to)
                .flags(flags)
                .sequence(sequence, acknowledgement)
                .payload(&vec![0; data as usize]),
            Message::Datagram => Packet::udp(from, to),
            Message::Request => icmp(8, 128).echo(from.port(), 1),
            Message::Reply => icmp(0, 129).echo(from.port(), 1),
            Message::Error => {
                let sent = self.last_sent.as_ref().unwrap().ip();
                icmp(11, 3).payload(&sent[..sent.len().min(100)])
            }
        }
    }
}

/// As in `>S <SA >A (5 s) <F!`: the direction, the flags, and a mark on what conntrack did not accept.
impl fmt::Display for Conversation {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut last = Duration::ZERO;
        for event in &self.events {
            let pause = event.during[0] - std::mem::replace(&mut last, event.during[0]);
            if pause.as_secs() > 0 {
                write!(f, "({pause:.1?}) ")?;
            }
            let what = match event.message {
                Message::Tcp(segment) => {
                    "FSRPA".chars().zip(0..).filter(|it| segment.has(1 << it.1)).map(|it| it.0).collect()
                }
                other => format!("{other:?}"),
            };
            let way = if event.from == Side::Inside { '>' } else { '<' };
            write!(f, "{way}{what}{} ", if event.conntrack == Judgement::Accepted { "" } else { "!" })?;
        }
        Ok(())
    }
}
