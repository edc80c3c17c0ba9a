//! The setting and sockets of classic nd.

use super::ClassicDoor;
use crate::doors::flags::switch_flag;
use crate::doors::{Bound, Host, Listening, Offer, Protocol};
use clap::{Arg, ArgMatches};
use nd_base::Transport;
use std::io;

/// Sun's own nd, and RARP.
#[derive(Debug, Default)]
pub(crate) struct Classic {
    pub is_on: Option<bool>,
    /// The setting of raw IP, which is the default of `is_on`.
    pub raw_ip: Option<bool>,
}

impl Protocol for Classic {
    fn transport(&self) -> Transport {
        Transport::Classic
    }

    fn flags(&self) -> Vec<Arg> {
        let help = "Whether to serve Sun's own nd, and RARP [default: as --ip]";
        vec![switch_flag("classic", help).display_order(21)]
    }

    fn configure(&mut self, flags: &ArgMatches) -> Result<(), String> {
        self.is_on = flags.get_one("classic").copied();
        self.raw_ip = flags.get_one("ip").copied();
        Ok(())
    }

    fn offer(&self, _: &Host) -> Option<Offer> {
        let is_on: bool = self.is_on.or(self.raw_ip).unwrap_or(true);
        is_on.then_some(Offer::without_address(self.is_on.is_some()))
    }

    fn bind(&self, _: Offer, host: &Host) -> io::Result<Bound> {
        let mut listening =
            Listening::described_as(format!("protocol {} and RARP", nd_proto::IP_PROTOCOL));
        listening.add_door(host.groups - 1, ClassicDoor::open(host)?);
        Ok(Bound::ready(listening))
    }
}
