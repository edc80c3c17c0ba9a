//! The settings and listener of NBD.

use super::programs::Programs;
use super::tls::TlsSettings;
use super::{NbdDoor, PORT};
use crate::doors::flags::{STOCK_CLIENTS, flag, listen_flag};
use crate::doors::stream::{self, Steering};
use crate::doors::{Bound, Host, Offer, Protocol};
use crate::model::listen::Listen;
use clap::{Arg, ArgMatches, ValueEnum, value_parser};
use nd_base::Transport;
use std::net::TcpListener;
use std::path::{self, PathBuf};
use std::{io, sync::Arc};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum TlsMode {
    #[value(alias = "false")]
    Off,
    #[value(alias = "true")]
    On,
    Require,
}

/// NBD on TCP.
#[derive(Debug, Default)]
pub(crate) struct Nbd {
    pub listen: Option<Listen>,
    pub tls: Option<TlsSettings>,
    /// The absolute path of the private key.
    pub key_file: Option<PathBuf>,
}

impl Protocol for Nbd {
    fn transport(&self) -> Transport {
        Transport::Nbd
    }

    fn flags(&self) -> Vec<Arg> {
        let file = |name, help| flag(name, "FILE", help).value_parser(value_parser!(PathBuf));
        let nbd = "Where to serve NBD; on means every address, port 10809 [default: off]";
        let tls = "Whether NBD clients may, or must, start TLS [default: on, given a certificate]";
        let flags = [
            listen_flag("nbd", nbd),
            flag("nbd-tls", "off|on|require", tls)
                .value_parser(value_parser!(TlsMode))
                .ignore_case(true)
                .hide_possible_values(true),
            file("nbd-tls-cert", "The server's certificate and its chain, as PEM"),
            file("nbd-tls-key", "Its private key, as PEM"),
            file("nbd-tls-ca", "Require TLS, and a client's certificate signed by this authority"),
        ];
        flags.map(|flag| flag.help_heading(STOCK_CLIENTS)).into()
    }

    fn configure(&mut self, flags: &ArgMatches) -> Result<(), String> {
        self.listen = flags.get_one("nbd").copied();
        if let Some(key) = flags.get_one::<PathBuf>("nbd-tls-key") {
            let absolute: PathBuf = path::absolute(key).map_err(|error| {
                format!("cannot find {key:?} ({error}): give its absolute path")
            })?;
            self.key_file = Some(absolute);
        }
        let mode: Option<TlsMode> = flags.get_one("nbd-tls").copied();
        let file = |name: &str| flags.get_one::<PathBuf>(name).map(PathBuf::as_path);
        let authority = file("nbd-tls-ca");
        self.tls = match (mode, file("nbd-tls-cert"), &self.key_file) {
            (Some(TlsMode::Off), ..) => None,
            (None, None, None) if authority.is_none() => None,
            (_, Some(certificate), Some(key)) => {
                let is_required: bool = mode == Some(TlsMode::Require) || authority.is_some();
                Some(TlsSettings::load(certificate, key, authority, is_required)?)
            }
            _ => {
                return Err(
                    "TLS needs a certificate and its key: give --nbd-tls-cert and --nbd-tls-key"
                        .into(),
                );
            }
        };
        Ok(())
    }

    fn secret_files(&self) -> Vec<PathBuf> {
        self.key_file.iter().cloned().collect()
    }

    fn offer(&self, _: &Host) -> Option<Offer> {
        Offer::off_by_default(self.listen, PORT)
    }

    fn bind(&self, offer: Offer, _: &Host) -> io::Result<Bound> {
        let listener: TcpListener = offer.bind_tcp()?;
        let tls: Option<TlsSettings> = self.tls.clone();
        let programs: Arc<Programs> = Arc::default();
        Ok(Bound::then(move |host| {
            stream::listen(Transport::Nbd, listener, host, Steering::InTurn, |streams| {
                NbdDoor::new(streams, tls.clone(), programs.clone())
            })
        }))
    }
}
