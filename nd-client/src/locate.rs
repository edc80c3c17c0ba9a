//! From the user's flags to a server, by whichever protocol they ask for.

use crate::address::Named;
use crate::target::{Choice, Server, Target};
use crate::unit_spec::UnitSpec;
use crate::{classic, discovery};
use anyhow::{Result, ensure};
use nd_base::{Transport, UnitName};
use nd_sys::interfaces::interface_index;

impl Target {
    /// Finds a server and locks onto it. With no timeout it tries for ever.
    /// A classic server can be found only by asking for a unit, so `units` names those that are wanted, if known.
    pub fn locate(&self, units: &[UnitName]) -> Result<Server> {
        if let Some(name) = &self.interface {
            // This fails if there is no such interface.
            interface_index(name)?;
        }
        ensure!(
            self.paths.is_empty() || self.transport.carries_data_on(Transport::Rdma),
            "--path is for RDMA: leave it out, or use --transport auto or rdma"
        );
        let mut target = self.with_key_read()?;
        if self.transport == Choice::Classic {
            return classic::locate(self, units);
        }
        if self.servers.is_empty() {
            let first_port: Option<u16> = self.paths.first().and_then(|first| first.port);
            for path in &self.paths {
                let rdma_port: Option<u16> = path.port.or(first_port);
                let named = Named { address: path.destination, port: None, rdma_port };
                if !target.servers.contains(&named) {
                    target.servers.push(named);
                }
            }
        }
        discovery::locate(&target)
    }
}

impl UnitSpec {
    /// Finds the server to open this unit on, as [`Target::locate`] does.
    pub fn locate(&self, target: &Target) -> Result<Server> {
        self.check(target)?;
        target.locate(&[self.unit])
    }
}
