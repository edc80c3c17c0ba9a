//! `ndctl accept`.

use crate::clones::private_unit;
use anyhow::{Context, Result};
use clap::Args;
use nd_base::UnitName;
use nd_control::accept::AcceptRequest;
use partition_table::ceph_image;

#[derive(Args)]
pub(crate) struct AcceptFlags {
    /// A client, with its UNIT; or a device, file or folder, for all that is on it
    #[arg(value_name = "CLIENT|DEVICE", required_unless_present = "all")]
    name: Option<String>,
    /// 0 to 63
    #[arg(value_parser = private_unit)]
    unit: Option<UnitName>,
    /// Accept every disk that waits for it, as after a move to another server
    #[arg(long, conflicts_with = "name")]
    all: bool,
}

impl AcceptFlags {
    pub(crate) fn request(&self) -> Result<AcceptRequest> {
        Ok(match (&self.name, self.unit) {
            (Some(client), Some(unit)) => AcceptRequest::Unit { client: client.clone(), unit },
            (Some(image), None) if ceph_image(image.as_ref()).is_some() => {
                AcceptRequest::Device { path: image.into() }
            }
            (Some(path), None) => AcceptRequest::Device {
                path: std::path::absolute(path).with_context(|| format!("cannot find {path:?}"))?,
            },
            (None, _) => AcceptRequest::All,
        })
    }
}
