//! The protocol's name, setting and socket.

use crate::door::{LINE, LineDoor};
use clap::{Arg, ArgMatches};
use nd_base::Transport;
use nd_server::Listen;
use nd_server::doors::flags::listen_flag;
use nd_server::doors::stream::{self, Steering};
use nd_server::doors::{Bound, Host, Offer, Protocol};
use std::{io, net::TcpListener};

const PORT: u16 = 7099;

#[derive(Default)]
pub struct Line {
    listen: Option<Listen>,
}

impl Protocol for Line {
    fn transport(&self) -> Transport {
        LINE
    }

    fn flags(&self) -> Vec<Arg> {
        let help =
            "Where to serve the line protocol; on means every address, port 7099 [default: off]";
        vec![listen_flag(LINE.key(), help)]
    }

    fn configure(&mut self, flags: &ArgMatches) -> Result<(), String> {
        self.listen = flags.get_one(LINE.key()).copied();
        Ok(())
    }

    fn offer(&self, _: &Host) -> Option<Offer> {
        Offer::off_by_default(self.listen, PORT)
    }

    fn bind(&self, offer: Offer, _: &Host) -> io::Result<Bound> {
        let listener: TcpListener = offer.bind_tcp()?;
        Ok(Bound::then(|host| {
            stream::listen(LINE, listener, host, Steering::InTurn, LineDoor::new)
        }))
    }
}
