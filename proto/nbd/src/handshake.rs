//! The fixed newstyle handshake.

use crate::transmission::ALLOCATION_ID;
use crate::{MAX_PAYLOAD, Transmission, Violation};
use nd_base::wire::Reader;
use nd_base::{Geometry, Refusal, UnitName};

const OPTION_MAGIC: &[u8; 8] = b"IHAVEOPT";
const REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;
const FIXED_NEWSTYLE: u16 = 1;
const NO_ZEROES: u16 = 1 << 1;
const OPTION_HEADER: usize = 16;
/// Twice the longest name that the specification allows.
const MAX_OPTION: u32 = 8192;
/// Enough to list 128 units and ask several things about each.
const MAX_OPTIONS: u32 = 1024;
const PREFERRED_BLOCK: u32 = 4096;
const ALLOCATION: &[u8] = b"base:allocation";

mod option {
    pub const EXPORT_NAME: u32 = 1;
    pub const ABORT: u32 = 2;
    pub const LIST: u32 = 3;
    pub const START_TLS: u32 = 5;
    pub const INFO: u32 = 6;
    pub const GO: u32 = 7;
    pub const STRUCTURED_REPLY: u32 = 8;
    pub const LIST_META_CONTEXT: u32 = 9;
    pub const SET_META_CONTEXT: u32 = 10;
}

mod reply {
    pub const ACK: u32 = 1;
    pub const SERVER: u32 = 2;
    pub const INFO: u32 = 3;
    pub const META_CONTEXT: u32 = 4;
    pub const UNSUPPORTED: u32 = 1 << 31 | 1;
    pub const POLICY: u32 = 1 << 31 | 2;
    pub const INVALID: u32 = 1 << 31 | 3;
    pub const TLS_REQUIRED: u32 = 1 << 31 | 5;
    pub const UNKNOWN: u32 = 1 << 31 | 6;
}

mod info {
    pub const EXPORT: u16 = 0;
    pub const NAME: u16 = 1;
    pub const BLOCK_SIZE: u16 = 3;
}

/// Whether a client may, or must, start TLS.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Tls {
    /// The server has no certificate.
    #[default]
    Off,
    /// The client chooses.
    Optional,
    /// Every option but `STARTTLS` and `ABORT` is refused until TLS has started.
    Required,
}

/// What a server has beyond reading and writing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Offer {
    /// Its policy on TLS.
    pub tls: Tls,
    /// It answers [`crate::Message::Inquiry`].
    pub inquiries: bool,
}

/// What a [`Handshake`] needs next. It asks the same again until it gets it, so an answer may take its time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Send [`Handshake::output`], and call [`Handshake::sent`].
    Send,
    /// Bring more input.
    Receive,
    /// Call [`Handshake::list`].
    List,
    /// Call [`Handshake::export`] with what opening the unit would give, but leave it closed.
    Describe(UnitName),
    /// Open the unit, and call [`Handshake::export`].
    Open(UnitName),
    /// Given once. All later input and output go through TLS.
    StartTls,
    /// The handshake is over. The rest of the input is requests.
    Transmit(Transmission),
    /// The handshake has ended with no export. Close the connection.
    Close,
}

/// An option that the handshake has refused by itself, in words for the server's operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RefusedOption {
    /// What the client did, as a phrase that follows its name.
    pub what: &'static str,
    /// What the operator can do about it.
    pub remedy: &'static str,
}

const NO_CERTIFICATE: RefusedOption = RefusedOption {
    what: "asked for TLS, and this server has no certificate",
    remedy: "give the server --nbd-tls-cert and --nbd-tls-key, or connect with nbd://",
};
const PLAIN_TEXT: RefusedOption = RefusedOption {
    what: "did not start TLS, which this server requires",
    remedy: "connect with nbds://",
};
const BAD_NAME: RefusedOption = RefusedOption {
    what: "asked for an export whose name is no unit's",
    remedy: "name a unit, as in nd0 or ndp0",
};
const MALFORMED: RefusedOption = RefusedOption {
    what: "sent an option that is malformed or out of order",
    remedy: "update its NBD client",
};

#[derive(Clone, Copy, Debug)]
enum State {
    AwaitingFlags,
    AwaitingOption,
    Listing,
    StartingTls,
    Finding(UnitName),
    Agreed(Transmission),
    Closed,
}

/// One connection's handshake. It holds at most one option and the replies to it.
#[derive(Debug)]
pub struct Handshake {
    state: State,
    default_export: UnitName,
    partial: Vec<u8>,
    output: Vec<u8>,
    /// The option being answered.
    option: u32,
    options_seen: u32,
    no_zeroes: bool,
    structured: bool,
    offer: Offer,
    is_encrypted: bool,
    /// The export for which the client has chosen `base:allocation`.
    mapped: Option<UnitName>,
    refused: Option<RefusedOption>,
}

impl Handshake {
    /// A client that names no export gets `default_export`.
    pub fn new(default_export: UnitName) -> Self {
        Self::offering(default_export, Offer::default())
    }

    /// As [`Self::new`], for a server that offers more than reading and writing.
    pub fn offering(default_export: UnitName, offer: Offer) -> Self {
        let flags = (FIXED_NEWSTYLE | NO_ZEROES).to_be_bytes();
        Self {
            state: State::AwaitingFlags,
            default_export,
            partial: Vec::new(),
            output: [b"NBDMAGIC".as_slice(), OPTION_MAGIC, &flags].concat(),
            option: 0,
            options_seen: 0,
            no_zeroes: false,
            structured: false,
            offer,
            is_encrypted: false,
            mapped: None,
            refused: None,
        }
    }

    /// Takes what it can use from the front of `input`, and never a byte that follows the handshake.
    pub fn step(&mut self, input: &mut &[u8]) -> Result<Step, Violation> {
        while self.output.is_empty() {
            let advanced = match self.state {
                State::AwaitingFlags => self.take_flags(input)?,
                State::AwaitingOption => self.take_option(input)?,
                State::Listing => return Ok(Step::List),
                // A man in the middle could have injected these bytes.
                State::StartingTls if !input.is_empty() => {
                    return Err(Violation::PlainTextAfterTls);
                }
                State::StartingTls => {
                    self.is_encrypted = true;
                    // What was agreed in plain text is forgotten.
                    self.structured = false;
                    self.mapped = None;
                    self.state = State::AwaitingOption;
                    return Ok(Step::StartTls);
                }
                State::Finding(unit) if self.option == option::INFO => {
                    return Ok(Step::Describe(unit));
                }
                State::Finding(unit) => return Ok(Step::Open(unit)),
                State::Agreed(transmission) => return Ok(Step::Transmit(transmission)),
                State::Closed => return Ok(Step::Close),
            };
            if !advanced {
                return Ok(Step::Receive);
            }
        }
        Ok(Step::Send)
    }

    /// What the last [`Self::step`] refused. An option that this server lacks is ordinary negotiation, and is left out.
    pub fn take_refusal(&mut self) -> Option<RefusedOption> {
        self.refused.take()
    }

    /// The bytes that are waiting to be sent.
    pub fn output(&self) -> &[u8] {
        &self.output
    }

    /// The first `count` bytes of the output have gone.
    pub fn sent(&mut self, count: usize) {
        self.output.drain(..count.min(self.output.len()));
    }

    /// Answers [`Step::List`].
    pub fn list(&mut self, units: impl IntoIterator<Item = UnitName>) {
        let State::Listing = self.state else { return };
        for name in units.into_iter().map(String::from) {
            self.reply(reply::SERVER, &[&(name.len() as u32).to_be_bytes(), name.as_bytes()]);
        }
        self.reply(reply::ACK, &[]);
        self.state = State::AwaitingOption;
    }

    /// Answers [`Step::Describe`] and [`Step::Open`].
    pub fn export(&mut self, found: Result<Geometry, Refusal>) {
        let State::Finding(unit) = self.state else { return };
        let geometry = match found {
            Ok(geometry) => geometry,
            Err(why @ (Refusal::NoSuchUnit | Refusal::Offline)) => {
                return self.refuse(reply::UNKNOWN, &why.to_string());
            }
            Err(why) => return self.refuse(reply::POLICY, &why.to_string()),
        };
        let transmission = Transmission {
            geometry,
            structured: self.structured,
            caches: self.offer.inquiries,
            maps: self.mapped == Some(unit),
        };
        let size: [u8; 8] = geometry.size.to_be_bytes();
        let flags: [u8; 2] = transmission.flags().to_be_bytes();
        if self.option == option::EXPORT_NAME {
            let padding: &[u8] = if self.no_zeroes { &[] } else { &[0; 124] };
            self.output.extend([&size, flags.as_slice(), padding].concat());
        } else {
            let block = geometry.block_size;
            let limits = [block, block.max(PREFERRED_BLOCK), MAX_PAYLOAD].map(u32::to_be_bytes);
            self.reply(reply::INFO, &[&info::EXPORT.to_be_bytes(), &size, &flags]);
            self.reply(reply::INFO, &[&info::NAME.to_be_bytes(), unit.to_string().as_bytes()]);
            self.reply(reply::INFO, &[&info::BLOCK_SIZE.to_be_bytes(), limits.as_flattened()]);
            self.reply(reply::ACK, &[]);
        }
        self.state = match self.option {
            option::INFO => State::AwaitingOption,
            _ => State::Agreed(transmission),
        };
    }

    /// Moves input into `partial`. True once that has `size` bytes.
    fn gather(&mut self, input: &mut &[u8], size: usize) -> bool {
        let count = size.saturating_sub(self.partial.len()).min(input.len());
        self.partial.extend(input.split_off(..count).unwrap_or_default());
        self.partial.len() >= size
    }

    fn take_flags(&mut self, input: &mut &[u8]) -> Result<bool, Violation> {
        self.gather(input, 4);
        let Ok(flags) = Reader::new(&self.partial).u32() else { return Ok(false) };
        if flags & !u32::from(NO_ZEROES | FIXED_NEWSTYLE) != 0 {
            return Err(Violation::ClientFlags(flags));
        }
        self.no_zeroes = flags & u32::from(NO_ZEROES) != 0;
        self.partial.clear();
        self.state = State::AwaitingOption;
        Ok(true)
    }

    fn take_option(&mut self, input: &mut &[u8]) -> Result<bool, Violation> {
        self.gather(input, OPTION_HEADER);
        let mut header = Reader::new(&self.partial);
        let (Ok(magic), Ok(option), Ok(length)) = (header.u64(), header.u32(), header.u32()) else {
            return Ok(false);
        };
        if magic.to_be_bytes() != *OPTION_MAGIC {
            return Err(Violation::OptionMagic);
        } else if length > MAX_OPTION {
            return Err(Violation::OptionTooLong(length));
        } else if self.options_seen == MAX_OPTIONS {
            return Err(Violation::TooManyOptions);
        } else if !self.gather(input, OPTION_HEADER + length as usize) {
            return Ok(false);
        }
        self.options_seen += 1;
        self.option = option;
        let message = std::mem::take(&mut self.partial);
        self.answer_option(&message[OPTION_HEADER..]);
        Ok(true)
    }

    fn answer_option(&mut self, data: &[u8]) {
        match self.option {
            option::START_TLS if self.offer.tls == Tls::Off => {
                self.refused = Some(NO_CERTIFICATE);
                self.refuse(reply::POLICY, "this server has no certificate")
            }
            option::START_TLS if self.is_encrypted || !data.is_empty() => {
                self.refuse(reply::INVALID, "TLS starts once, and its option takes no data");
            }
            option::START_TLS => {
                self.reply(reply::ACK, &[]);
                self.state = State::StartingTls;
            }
            other
                if other != option::ABORT
                    && self.offer.tls == Tls::Required
                    && !self.is_encrypted =>
            {
                self.refused = Some(PLAIN_TEXT);
                self.refuse(reply::TLS_REQUIRED, "this server requires TLS: connect with nbds://");
            }
            option::LIST_META_CONTEXT | option::SET_META_CONTEXT if self.offer.inquiries => {
                self.choose_contexts(data)
            }
            option::EXPORT_NAME => self.find(data),
            option::INFO | option::GO => match name_in_query(data) {
                Some(name) => self.find(name),
                None => self.refuse(reply::INVALID, "the option's lengths do not add up"),
            },
            option::ABORT => {
                self.reply(reply::ACK, &[]);
                self.state = State::Closed;
            }
            option::LIST | option::STRUCTURED_REPLY if !data.is_empty() => {
                self.refuse(reply::INVALID, "this option takes no data");
            }
            option::LIST => self.state = State::Listing,
            option::STRUCTURED_REPLY => {
                self.structured = true;
                self.reply(reply::ACK, &[]);
            }
            _ => self.refuse(reply::UNSUPPORTED, "this server has no such option"),
        }
    }

    fn choose_contexts(&mut self, data: &[u8]) {
        let sets = self.option == option::SET_META_CONTEXT;
        if sets {
            self.mapped = None;
        }
        let Some((name, queries)) = context_queries(data).filter(|_| self.structured || !sets)
        else {
            return self
                .refuse(reply::INVALID, "it needs structured replies, and lengths that add up");
        };
        let lists_all = !sets && (queries.is_empty() || queries.contains(&&b"base:"[..]));
        if lists_all || queries.contains(&ALLOCATION) {
            let id = if sets { ALLOCATION_ID } else { 0 };
            self.reply(reply::META_CONTEXT, &[&id.to_be_bytes(), ALLOCATION]);
            if sets {
                self.mapped = self.unit_named(name);
            }
        }
        self.reply(reply::ACK, &[]);
    }

    fn unit_named(&self, name: &[u8]) -> Option<UnitName> {
        match name {
            [] => Some(self.default_export),
            _ => str::from_utf8(name).ok().and_then(|name| name.parse().ok()),
        }
    }

    fn find(&mut self, name: &[u8]) {
        match self.unit_named(name) {
            Some(unit) => self.state = State::Finding(unit),
            None => {
                self.refused = Some(BAD_NAME);
                self.refuse(reply::UNKNOWN, "an export's name is a unit's, as in nd0 or ndp0");
            }
        }
    }

    fn refuse(&mut self, error: u32, message: &str) {
        if error == reply::INVALID {
            self.refused = Some(MALFORMED);
        }
        if self.option == option::EXPORT_NAME {
            // That option has no error reply.
            self.state = State::Closed;
        } else {
            self.reply(error, &[message.as_bytes()]);
            self.state = State::AwaitingOption;
        }
    }

    fn reply(&mut self, kind: u32, data: &[&[u8]]) {
        let data = data.concat();
        self.output.extend(REPLY_MAGIC.to_be_bytes());
        self.output.extend([self.option, kind, data.len() as u32].map(u32::to_be_bytes).concat());
        self.output.extend(data);
    }
}

/// Bytes that follow their 32-bit length.
fn read_string<'a>(fields: &mut Reader<'a>) -> Option<&'a [u8]> {
    let length: u32 = fields.u32().ok()?;
    fields.bytes(length as usize).ok()
}

/// The export that an INFO or GO names. Its information requests are ignored, since every kind is always sent.
fn name_in_query(data: &[u8]) -> Option<&[u8]> {
    let mut fields = Reader::new(data);
    let name = read_string(&mut fields)?;
    let questions = usize::from(fields.u16().ok()?);
    (fields.rest().len() == 2 * questions).then_some(name)
}

/// The export that a META_CONTEXT option names, and its queries.
fn context_queries(data: &[u8]) -> Option<(&[u8], Vec<&[u8]>)> {
    let mut fields = Reader::new(data);
    let name: &[u8] = read_string(&mut fields)?;
    let count: u32 = fields.u32().ok()?;
    let queries = (0..count).map(|_| read_string(&mut fields)).collect::<Option<_>>()?;
    fields.rest().is_empty().then_some((name, queries))
}
