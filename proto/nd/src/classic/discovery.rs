//! Finding a server on raw IP without harming a Sun.
//!
//! A SunOS kernel leaks a buffer for each op that it does not know, so the broadcast is an ordinary size query.
//! Marks in `resid`, which Sun's server ignores and answers with 0, show that both ends speak the extended form.

use super::{Header, Kind, client::size_query};
use nd_base::{Sectors, UnitName};

const ASKS_EXTENDED: u32 = u32::from_be_bytes(*b"nd+?");
const OFFERS_EXTENDED: u32 = u32::from_be_bytes(*b"nd+!");

/// Writes the query for `unit`'s size and returns its length. It is padded to the length of its answer.
pub fn ask(seq: u32, unit: UnitName, packet: &mut [u8]) -> usize {
    Header { resid: ASKS_EXTENDED, ..size_query(unit, seq) }.emit(&[0; 4], packet)
}

/// Whether `header` is a size query from [`ask`], by a client that looks for the extended form.
pub fn is_question(header: &Header) -> bool {
    header.kind == Kind::Read
        && !header.done
        && header.blkno == Header::SIZE_QUERY
        && header.resid == ASKS_EXTENDED
}

/// Writes a server's answer to `question` and returns its length.
pub fn answer(question: &Header, version: u32, size: Sectors, packet: &mut [u8]) -> usize {
    let version = (version & 0xf) as u8;
    let header =
        Header { wait: true, done: true, version, resid: OFFERS_EXTENDED, ccount: 4, ..*question };
    header.emit(&(size.0.min(Header::SIZE_QUERY.into()) as u32).to_be_bytes(), packet)
}

/// Whether `packet` answers question `seq`, from a server that speaks the extended form.
pub fn is_offer(packet: &[u8], seq: u32) -> bool {
    Header::parse(packet).is_ok_and(|(header, _)| {
        header.done && header.seq == seq && header.resid == OFFERS_EXTENDED
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_broadcast_is_a_classic_size_query_and_only_a_marked_answer_is_an_offer() {
        let mut question = [0; 64];
        let mut reply = [0; 64];
        assert_eq!(ask(5, UnitName::ROOT, &mut question), 32);
        assert_eq!(question[..16], [1, 0, 0, 0, 0, 0, 0, 5, 0x10, 0, 0, 0, 0, 0, 0, 4]);
        let (header, _) = Header::parse(&question).unwrap();
        assert!(is_question(&header) && !is_offer(&question, 5));

        assert_eq!(answer(&header, 17, Sectors(8192), &mut reply), 32);
        assert_eq!((reply[0], reply[3], &reply[28..32]), (0x19, 1, &[0, 0, 0x20, 0][..]));
        assert!(is_offer(&reply, 5) && !is_offer(&reply, 6));
        reply[16..20].fill(0);
        assert!(!is_offer(&reply, 5));
    }
}
