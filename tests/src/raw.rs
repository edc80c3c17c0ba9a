//! Bare NBD and NVMe/TCP clients, for saying what no real one would.

use nd_lab::{Host, PATIENCE};
use std::io::{Read, Write};
use std::net::TcpStream;

/// Where `--nbd on` listens.
pub const NBD_PORT: u16 = 10809;
/// Where `--nvme-tcp on` listens.
pub const NVME_PORT: u16 = 4420;

/// To the server at 192.0.2.1.
pub struct Raw(pub TcpStream);

impl Raw {
    /// Connects from `host`.
    pub fn connect(host: &Host, port: u16) -> Self {
        host.enter(|| Self::here(port))
    }

    /// From this thread's namespace.
    pub fn here(port: u16) -> Self {
        let stream = TcpStream::connect(("192.0.2.1", port)).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(stream)
    }

    /// Sends `parts` in one write.
    pub fn send(&mut self, parts: &[&[u8]]) {
        self.0.write_all(&parts.concat()).unwrap();
    }

    /// Waits for exactly `count` bytes.
    pub fn take(&mut self, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count];
        self.0.read_exact(&mut bytes).unwrap();
        bytes
    }

    /// What comes before the server closes the connection.
    pub fn rest(mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        if let Err(error) = self.0.read_to_end(&mut bytes) {
            assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
        }
        bytes
    }
}

/// With simple replies.
pub struct RawNbd(pub Raw);

impl RawNbd {
    /// Connects, and goes through the handshake for `unit`.
    pub fn open(host: &Host, unit: &str) -> Self {
        let mut raw = Raw::connect(host, NBD_PORT);
        raw.send(&[
            b"\0\0\0\x03IHAVEOPT\0\0\0\x01",
            &(unit.len() as u32).to_be_bytes(),
            unit.as_bytes(),
        ]);
        raw.take(28);
        Self(raw)
    }

    /// The bytes of a request, without its data.
    pub fn request(kind: u16, cookie: u64, offset: u64, length: u32) -> Vec<u8> {
        let start =
            [&[0x25, 0x60, 0x95, 0x13, 0, 0][..], &kind.to_be_bytes(), &cookie.to_be_bytes()]
                .concat();
        [&start[..], &offset.to_be_bytes(), &length.to_be_bytes()].concat()
    }

    /// Its error, and its cookie.
    pub fn reply(&mut self) -> (u8, u64) {
        let reply = self.0.take(16);
        (reply[7], u64::from_be_bytes(reply[8..].try_into().unwrap()))
    }

    /// The data, or the error that the server answers with.
    pub fn read(&mut self, offset: u64, length: u32) -> Result<Vec<u8>, u8> {
        self.0.send(&[&Self::request(0, 0, offset, length)]);
        match self.reply().0 {
            0 => Ok(self.0.take(length as usize)),
            error => Err(error),
        }
    }

    /// Returns the server's error, which is 0 for success.
    pub fn write(&mut self, offset: u64, data: &[u8]) -> u8 {
        self.0.send(&[&Self::request(1, 0, offset, data.len() as u32), data]);
        self.reply().0
    }
}

/// One queue, with both digests.
pub struct RawNvme(pub Raw);

/// The completion of an NVMe command.
#[derive(Debug, PartialEq, Eq)]
pub struct Response {
    /// Its type and code.
    pub status: u16,
    /// The first dword of the completion.
    pub result: u32,
    /// What the controller sent before the completion.
    pub data: Vec<u8>,
}

fn digest(bytes: &[u8]) -> [u8; 4] {
    let step = |sum: u32, _| sum >> 1 ^ (0x82f6_3b78 * (sum & 1));
    (!bytes.iter().fold(!0, |sum, byte| (0..8).fold(sum ^ u32::from(*byte), step))).to_le_bytes()
}

impl RawNvme {
    /// The NQN of every discovery controller.
    pub const DISCOVERY: &str = "nqn.2014-08.org.nvmexpress.discovery";

    /// An ICReq that asks for both digests.
    pub fn greeting() -> Vec<u8> {
        [&[0, 0, 128, 0, 128, 0, 0, 0, 0, 0, 0, 3][..], &[0; 116]].concat()
    }

    /// Connects, and exchanges ICReq and ICResp.
    pub fn greet(host: &Host) -> Self {
        let mut raw = Raw::connect(host, NVME_PORT);
        raw.send(&[&Self::greeting()]);
        assert_eq!(raw.take(128)[..12], [1, 0, 128, 0, 128, 0, 0, 0, 0, 0, 0, 3]);
        Self(raw)
    }

    /// The bytes of a PDU, with its digests. `specific` is what follows the common header.
    pub fn pdu(kind: u8, specific: &[u8], data: &[u8]) -> Vec<u8> {
        let size = 8 + specific.len();
        let (flags, at, total) =
            if data.is_empty() { (1, 0, size + 4) } else { (3, size + 4, size + 8 + data.len()) };
        let header =
            [&[kind, flags, size as u8, at as u8][..], &(total as u32).to_le_bytes(), specific]
                .concat();
        let sum = digest(data);
        [&header[..], &digest(&header), data, if data.is_empty() { &[] } else { &sum }].concat()
    }

    /// `dwords` start at the tenth. Its data is `length` bytes, of which all or none are `carried`.
    pub fn capsule(
        opcode: u8,
        namespace: u32,
        dwords: &[u32],
        length: u32,
        carried: &[u8],
    ) -> Vec<u8> {
        let mut words = [0; 16];
        words[0] = 0x7_4000 | u32::from(opcode);
        words[1] = namespace;
        words[8] = length;
        words[9] = if carried.is_empty() { 0x5a << 24 } else { 1 << 24 };
        words[10..10 + dwords.len()].copy_from_slice(dwords);
        Self::pdu(4, words.map(u32::to_le_bytes).as_flattened(), carried)
    }

    /// Its type, what follows its common header, and its data.
    pub fn next_pdu(&mut self) -> (u8, Vec<u8>, Vec<u8>) {
        let mut header = self.0.take(24);
        let rest = self.0.take(u32::from_le_bytes(header[4..8].try_into().unwrap()) as usize - 24);
        // A termination has no digests.
        if header[0] == 3 {
            return (3, header.split_off(8), rest);
        }
        assert!(rest[..4] == digest(&header));
        let data = rest.get(4..rest.len().saturating_sub(4)).unwrap_or_default();
        assert!(data.is_empty() || rest.ends_with(&digest(data)));
        (header[0], header.split_off(8), data.into())
    }

    /// Waits for the next completion, and gathers the data before it.
    pub fn response(&mut self) -> Response {
        let mut data = Vec::new();
        loop {
            match self.next_pdu() {
                (7, _, more) => data.extend(more),
                (5, entry, _) => {
                    let status = u16::from_le_bytes([entry[14], entry[15]]) >> 1 & 0x7ff;
                    return Response {
                        status,
                        result: u32::from_le_bytes(entry[..4].try_into().unwrap()),
                        data,
                    };
                }
                other => panic!("{other:?}"),
            }
        }
    }

    /// Sends a [`Self::capsule`], and waits for its completion.
    pub fn ask(
        &mut self,
        opcode: u8,
        namespace: u32,
        dwords: &[u32],
        length: u32,
        carried: &[u8],
    ) -> Response {
        self.0.send(&[&Self::capsule(opcode, namespace, dwords, length, carried)]);
        self.response()
    }

    /// Queue 0 makes a controller, and enables it.
    pub fn connect(
        host: &Host,
        subsystem: &str,
        name: &str,
        queue: u32,
        controller: u32,
    ) -> (Self, Response) {
        let mut raw = Self::greet(host);
        let mut data = vec![0; 1024];
        data[16..18].copy_from_slice(&(controller as u16).to_le_bytes());
        data[256..][..subsystem.len()].copy_from_slice(subsystem.as_bytes());
        data[512..][..name.len()].copy_from_slice(name.as_bytes());
        let response = raw.ask(0x7f, 1, &[queue << 16, 31], 1024, &data);
        if queue == 0 && response.status == 0 {
            assert_eq!(raw.ask(0x7f, 0, &[0, 0x14, 0x46_0001], 0, &[]).status, 0);
        }
        (raw, response)
    }

    /// The one subsystem that discovery lists.
    pub fn discover(host: &Host, name: &str) -> String {
        let (mut admin, _) = Self::connect(host, Self::DISCOVERY, name, 0, 0xffff);
        let log = admin.ask(2, 0, &[511 << 16 | 0x70], 2048, &[]).data;
        assert_eq!(log[8], 1);
        str::from_utf8(&log[1280..1536]).unwrap().trim_end_matches('\0').into()
    }

    /// An admin queue and an I/O queue.
    pub fn attach(host: &Host, name: &str) -> (Self, Self) {
        let subsystem = Self::discover(host, name);
        let (admin, made) = Self::connect(host, &subsystem, name, 0, 0xffff);
        let (io, joined) = Self::connect(host, &subsystem, name, 1, made.result);
        assert_eq!((made.status, joined.status), (0, 0));
        (admin, io)
    }
}
