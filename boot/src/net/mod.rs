//! Network boot: DHCP, TFTP and HTTP.

mod site;

pub use site::{Image, Mac, Machine, Site, Step};
