//! The settings of a [`Server`](crate::Server) that another program starts, with no flags or `nd.toml`.

use crate::backends::search::SearchPath;
use crate::doors::{Host, Protocol, classic, nbd, nd, nvme, rnbd};
use crate::model::listen::Listen;
use nd_sys::interfaces::NoSuchInterface;
use std::path::PathBuf;

/// How to run a [`Server`](crate::Server). A transport that is asked for must work.
///
/// A new protocol needs no field here: it has its own settings, as a [`Protocol`].
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The folder in which the server keeps its records.
    pub state_dir: PathBuf,
    /// The number of poll groups. None means half of the processors, and at most 8.
    pub threads: Option<usize>,
    /// The network interfaces to serve on. Empty means all.
    pub interfaces: Vec<String>,
    /// Whether to serve on raw IP. None means yes, given the privilege.
    pub raw_ip: Option<bool>,
    /// Whether to serve classic nd. None means as `raw_ip`.
    pub classic: Option<bool>,
    /// Where to serve on UDP and TCP. None means the default address, if that works.
    pub udp: Option<Listen>,
    /// Where to serve RNBD. None means the default address, given an adapter.
    pub rdma: Option<Listen>,
    /// The sizes and numbers of RNBD's sessions.
    pub rdma_limits: rtrs::ServerConfig,
    /// Where to serve NBD. None means off.
    pub nbd: Option<Listen>,
    /// Where to serve NVMe/TCP. None means off.
    pub nvme_tcp: Option<Listen>,
    /// Where to serve NVMe/RDMA. None means off.
    pub nvme_rdma: Option<Listen>,
    /// The certificate with which NBD offers TLS.
    pub nbd_tls: Option<nbd::TlsSettings>,
    /// Whether machines that are in no table may read public units from a directly attached network.
    pub strangers: bool,
    /// The folder in which RNBD clients may open devices by name.
    pub search_path: Option<SearchPath>,
}

impl Options {
    pub(crate) fn host(&self) -> Result<Host, NoSuchInterface> {
        let mut host: Host = Host::new(self.threads, &self.interfaces)?;
        host.welcomes_strangers = self.strangers;
        host.has_search_path = self.search_path.is_some();
        Ok(host)
    }

    /// The protocols that have fields here, set as those say.
    pub(crate) fn protocols(&self) -> Vec<Box<dyn Protocol>> {
        let udp = nd::Udp::new(self.udp);
        let tcp = nd::Tcp::beside(&udp);
        vec![
            Box::new(udp),
            Box::new(tcp),
            Box::new(nd::RawIp { is_on: self.raw_ip }),
            Box::new(classic::Classic { is_on: self.classic, raw_ip: self.raw_ip }),
            Box::new(rnbd::Rnbd { listen: self.rdma, limits: self.rdma_limits }),
            Box::new(nbd::Nbd { listen: self.nbd, tls: self.nbd_tls.clone(), key_file: None }),
            Box::new(nvme::tcp::NvmeTcp { listen: self.nvme_tcp }),
            Box::new(nvme::rdma::NvmeRdma { listen: self.nvme_rdma }),
        ]
    }
}
