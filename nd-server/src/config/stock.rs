//! The flags of the doors for other people's clients.

use super::parse_listen;
use crate::Listen;
use crate::doors::nbd::TlsSettings;
use clap::{Args, ValueEnum};
use std::path::PathBuf;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Tls {
    #[value(alias = "false")]
    Off,
    #[value(alias = "true")]
    On,
    Require,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "NBD and NVMe over Fabrics")]
pub struct StockFlags {
    /// Where to serve NBD; on means every address, port 10809 [default: off]
    #[arg(long, value_name = "ADDR:PORT", value_parser = parse_listen)]
    pub nbd: Option<Listen>,
    /// Whether NBD clients may, or must, start TLS [default: on, given a certificate]
    #[arg(long, value_name = "off|on|require", ignore_case = true, hide_possible_values = true)]
    nbd_tls: Option<Tls>,
    /// The server's certificate and its chain, as PEM
    #[arg(long, value_name = "FILE")]
    nbd_tls_cert: Option<PathBuf>,
    /// Its private key, as PEM
    #[arg(long, value_name = "FILE")]
    pub nbd_tls_key: Option<PathBuf>,
    /// Require TLS, and a client's certificate signed by this authority
    #[arg(long, value_name = "FILE")]
    nbd_tls_ca: Option<PathBuf>,
    /// Where to serve NVMe/TCP; on means every address, port 4420 [default: off]
    #[arg(long, value_name = "ADDR:PORT", value_parser = parse_listen)]
    pub nvme_tcp: Option<Listen>,
    /// Where to serve NVMe/RDMA; on means every address, port 4420 [default: off]
    #[arg(long, value_name = "ADDR:PORT", value_parser = parse_listen)]
    pub nvme_rdma: Option<Listen>,
}

impl StockFlags {
    pub fn tls(&self) -> Result<Option<TlsSettings>, String> {
        let authority = self.nbd_tls_ca.as_deref();
        match (self.nbd_tls, &self.nbd_tls_cert, &self.nbd_tls_key) {
            (Some(Tls::Off), ..) => Ok(None),
            (None, None, None) if authority.is_none() => Ok(None),
            (mode, Some(certificate), Some(key)) => {
                let is_required = mode == Some(Tls::Require) || authority.is_some();
                TlsSettings::load(certificate, key, authority, is_required).map(Some)
            }
            _ => {
                Err("TLS needs a certificate and its key: give --nbd-tls-cert and --nbd-tls-key"
                    .into())
            }
        }
    }
}
