//! Making the links that a disk may use.

pub(super) mod pooled;
mod rdma;
mod source;

pub(crate) use rdma::Paths;

use super::options::DiskOptions;
use crate::classic::ClassicLink;
use crate::target::{Choice, Server};
use crate::unit_spec::UnitSpec;
use anyhow::{Result, bail, ensure};
use nd_base::{Link, Transport};
use nd_link::TcpLink;
use rdma::RdmaLink;
use source::SourceChecked;

#[derive(Default)]
pub struct Links {
    /// In order of preference, each with whether it may carry data. At least one may.
    pub made: Vec<(Box<dyn Link>, bool)>,
    /// The transports that were wanted and cannot be had, with the reasons.
    pub missing: Vec<(Transport, String)>,
    /// None without RDMA.
    pub paths: Option<Paths>,
}

impl Links {
    pub fn new(server: &Server, spec: &UnitSpec, options: DiskOptions) -> Result<Self> {
        let (choice, transports): (Choice, &[Transport]) = match server.target.transport {
            _ if spec.device.is_some() => (Choice::Rdma, &[Transport::Rdma]),
            Choice::Classic => {
                let link = Box::new(ClassicLink::new(server, spec.unit, options.access)?);
                return Ok(Self { made: vec![(link, true)], ..Self::default() });
            }
            Choice::Tcp => (Choice::Tcp, &[Transport::Tcp]),
            choice => (choice, &[Transport::Rdma, Transport::Tcp, Transport::Udp, Transport::Ip]),
        };
        let mut links = Self::default();
        for &transport in transports.iter().filter(|transport| choice.uses(**transport)) {
            let carries_data = choice.carries_data_on(transport);
            match links.make(transport, server, spec, options) {
                Ok(link) => links.made.push((link, carries_data)),
                Err(error) if carries_data => links.missing.push((transport, format!("{error:#}"))),
                Err(_) => {}
            }
        }
        if !links.made.iter().any(|(_, carries_data)| *carries_data) {
            let reasons = links
                .missing
                .iter()
                .map(|(transport, why)| format!("cannot use {transport}: {why}"));
            bail!(reasons.collect::<Vec<_>>().join("; "));
        }
        Ok(links)
    }

    fn make(
        &mut self,
        transport: Transport,
        server: &Server,
        spec: &UnitSpec,
        options: DiskOptions,
    ) -> Result<Box<dyn Link>> {
        if transport == Transport::Rdma {
            ensure!(server.target.secret.is_none(), "it cannot prove a key");
            let link = RdmaLink::new(server, spec, options)?;
            self.paths = Some(link.paths());
            return Ok(Box::new(SourceChecked::new(link, server, spec.unit, options)));
        }
        let window: usize = self.window_for(transport, options);
        if transport == Transport::Tcp {
            let link: TcpLink = server.tcp_link(spec.unit, options.access, window)?;
            return Ok(Box::new(SourceChecked::new(link, server, spec.unit, options)));
        }
        let link = server.link(transport, spec.unit, options.access, window)?;
        Ok(Box::new(SourceChecked::new(link, server, spec.unit, options)))
    }

    fn window_for(&self, transport: Transport, options: DiskOptions) -> usize {
        if self.made.is_empty() {
            options.window
        } else if transport == Transport::Udp && self.paths.is_none() {
            // It carries the data where the server has no TCP.
            options.spare_window.max(options.window.min(DiskOptions::default().window))
        } else {
            options.spare_window
        }
    }
}
