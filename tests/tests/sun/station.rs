//! A Sun on a tap, at the level of Ethernet frames. It shares no code with the server.

use nd_lab::{Network, PATIENCE};
use std::fs::File;
use std::io::{Read, Write};
use std::sync::mpsc::{self, Receiver};

pub const SERVER: [u8; 4] = [192, 0, 2, 1];
pub const SERVER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
pub const SIZE_QUERY: u32 = 0x1000_0000;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Nd {
    pub op: u8,
    pub minor: u8,
    pub error: u8,
    pub version: u8,
    pub seq: u32,
    pub blkno: u32,
    pub bcount: u32,
    pub resid: u32,
    pub caddr: u32,
    pub ccount: u32,
    pub data: Vec<u8>,
}

fn ip_sum(header: &[u8]) -> u16 {
    let sum: u32 =
        header.chunks(2).map(|pair| u32::from(u16::from_be_bytes([pair[0], pair[1]]))).sum();
    !((sum + (sum >> 16)) as u16)
}

pub struct Station {
    tap: File,
    frames: Receiver<Vec<u8>>,
    pub mac: [u8; 6],
    pub source: [u8; 4],
    pub destination: [u8; 4],
    /// The address that replies must be sent to.
    pub address: [u8; 4],
}

impl Station {
    /// Machine `number`, with its address and the server's already known.
    pub fn new(network: &Network, number: u8) -> Self {
        let (tap, (sender, frames)) = (network.tap(number), mpsc::channel());
        let mut reader = tap.try_clone().unwrap();
        std::thread::spawn(move || {
            let mut frame = [0; 2048];
            while let Ok(length) = reader.read(&mut frame) {
                let is_nd_or_rarp =
                    frame[12..14] == [8, 0] && frame[23] == 77 || frame[12..14] == [0x80, 0x35];
                if is_nd_or_rarp
                    && frame[6..12] == SERVER_MAC
                    && sender.send(frame[..length].to_vec()).is_err()
                {
                    return;
                }
            }
        });
        nd_lab::wait_until("the tap to forward", || {
            use nd_lab::Run;
            network
                .command("ip")
                .args(["-details", "link", "show", &format!("port{number}")])
                .check()
                .contains("state forwarding")
        });
        let address = [192, 0, 2, number];
        Self {
            tap,
            frames,
            mac: [8, 0, 0x20, 1, 6, number],
            source: address,
            destination: SERVER,
            address,
        }
    }

    /// As a PROM starts: it knows only its MAC.
    pub fn forget_addresses(&mut self) {
        self.source = [0, self.mac[3], self.mac[4], self.mac[5]];
        self.destination = [0; 4];
    }

    pub fn learn_addresses(&mut self) {
        self.source = self.address;
        self.destination = SERVER;
    }

    /// Frames are padded with rubbish, as real boards pad them.
    pub fn send_frame(&self, to: [u8; 6], kind: [u8; 2], payload: &[u8]) {
        (&self.tap).write_all(&[&to[..], &self.mac, &kind, payload, &[0xaa; 18]].concat()).unwrap();
    }

    pub fn send(&self, nd: &Nd) {
        let length = (48 + nd.data.len() as u16).to_be_bytes();
        let mut packet =
            [&[0x45, 0][..], &length, &[0, 0, 0, 0, 4, 77, 0, 0], &self.source, &self.destination]
                .concat();
        let sum = ip_sum(&packet);
        packet[10..12].copy_from_slice(&sum.to_be_bytes());
        packet.extend([nd.op, nd.minor, nd.error, nd.version]);
        packet.extend(
            [nd.seq, nd.blkno, nd.bcount, nd.resid, nd.caddr, nd.ccount]
                .iter()
                .flat_map(|field| field.to_be_bytes()),
        );
        packet.extend(&nd.data);
        self.send_frame(
            if self.destination == SERVER { SERVER_MAC } else { [0xff; 6] },
            [8, 0],
            &packet,
        );
    }

    #[track_caller]
    pub fn receive_frame(&self) -> Vec<u8> {
        let frame = self.frames.recv_timeout(PATIENCE).expect("an answer");
        assert!(
            frame[..6] == self.mac && frame.len() >= 60,
            "a PROM takes only whole frames, sent to it: {frame:02x?}"
        );
        frame
    }

    #[track_caller]
    pub fn receive(&self) -> Nd {
        let frame = self.receive_frame();
        let word = |at: usize| u32::from_be_bytes(frame[at..at + 4].try_into().unwrap());
        assert_eq!((frame[14], ip_sum(&frame[14..34]), &frame[20..22]), (0x45, 0, &[0, 0][..]));
        assert_eq!((&frame[26..30], &frame[30..34]), (&SERVER[..], &self.address[..]));
        assert_eq!(usize::from(u16::from_be_bytes([frame[16], frame[17]])), frame.len() - 14);
        let [seq, blkno, bcount, resid, caddr, ccount] = [38, 42, 46, 50, 54, 58].map(word);
        let op = frame[34];
        let minor = frame[35];
        let error = frame[36];
        let version = frame[37];
        Nd {
            op,
            minor,
            error,
            version,
            seq,
            blkno,
            bcount,
            resid,
            caddr,
            ccount,
            data: frame[62..].to_vec(),
        }
    }

    #[track_caller]
    pub fn ask(&self, request: &Nd) -> Nd {
        self.send(request);
        self.receive()
    }

    /// Everything that the server sends before it answers a read, which it takes after all that came earlier.
    #[track_caller]
    pub fn answers_so_far(&mut self) -> Vec<Nd> {
        let addresses = (self.source, self.destination);
        self.learn_addresses();
        self.send(&Nd { op: 0x09, minor: 0x40, seq: u32::MAX, bcount: 512, ..Nd::default() });
        (self.source, self.destination) = addresses;
        std::iter::repeat_with(|| self.receive())
            .take_while(|answer| answer.seq != u32::MAX)
            .collect()
    }

    pub fn has_heard_nothing(&self) -> bool {
        self.frames.try_recv().is_err()
    }
}
