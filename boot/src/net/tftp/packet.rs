//! TFTP's packets (RFC 1350) and options (RFCs 2347 to 2349, and 7440).

const READ: u16 = 1;
const WRITE: u16 = 2;
const DATA: u16 = 3;
const ACK: u16 = 4;
const ERROR: u16 = 5;
const OPTION_ACK: u16 = 6;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Packet {
    Read(ReadRequest),
    Write,
    Ack(u16),
    Error,
}

/// An option that is unknown, or whose value is out of its range, is left out.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ReadRequest {
    pub name: String,
    pub is_octet: bool,
    pub block_bytes: Option<u64>,
    pub window: Option<u64>,
    pub timeout_seconds: Option<u64>,
    pub wants_size: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Other = 0,
    NotFound = 1,
    Forbidden = 2,
}

impl Packet {
    /// None for what no client should send.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (code, rest) = bytes.split_first_chunk()?;
        match u16::from_be_bytes(*code) {
            READ => ReadRequest::parse(rest).map(Self::Read),
            WRITE => Some(Self::Write),
            ACK => Some(Self::Ack(u16::from_be_bytes(*rest.first_chunk()?))),
            ERROR => Some(Self::Error),
            _ => None,
        }
    }
}

impl ReadRequest {
    fn parse(bytes: &[u8]) -> Option<Self> {
        // Some firmware leaves rubbish after the last NUL.
        let end = bytes.iter().rposition(|&byte| byte == 0)?;
        let mut words = bytes[..end].split(|&byte| byte == 0).map(String::from_utf8_lossy);
        let name = words.next()?.into_owned();
        let is_octet = words.next()?.eq_ignore_ascii_case("octet");
        let mut request = Self { name, is_octet, ..Self::default() };
        while let (Some(option), Some(value)) = (words.next(), words.next()) {
            let within = |least, most| value.parse().ok().filter(|n| (least..=most).contains(n));
            match option.to_ascii_lowercase().as_str() {
                "blksize" => request.block_bytes = within(8, u64::MAX),
                "windowsize" => request.window = within(1, 65_535),
                "timeout" => request.timeout_seconds = within(1, 255),
                "tsize" => request.wants_size = true,
                _ => {}
            }
        }
        Some(request)
    }
}

/// With room for `length` bytes after the header. Numbers roll over from 65,535 to 0.
pub fn data(block: u64, length: usize) -> Vec<u8> {
    let mut packet = [DATA.to_be_bytes(), (block as u16).to_be_bytes()].concat();
    packet.resize(4 + length, 0);
    packet
}

pub fn option_ack(options: &[(&str, u64)]) -> Vec<u8> {
    let text: String = options.iter().map(|(name, value)| format!("{name}\0{value}\0")).collect();
    [&OPTION_ACK.to_be_bytes(), text.as_bytes()].concat()
}

pub fn error(fault: Fault, text: &str) -> Vec<u8> {
    let text = text[..text.floor_char_boundary(200)].replace(char::is_control, "?");
    [&ERROR.to_be_bytes()[..], &(fault as u16).to_be_bytes(), text.as_bytes(), &[0]].concat()
}
