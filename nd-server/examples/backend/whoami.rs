//! A backend whose unit has other bytes for each machine.

use nd_base::{Errno, Op, Request, Sectors, UnitName};
use nd_server::model::backend::{Backend, Export, Halt, Open, SizeQuery};
use nd_server::model::layout::{Layout, Unit};
use partition_table::Resolved;
use std::io;
use std::sync::Arc;
use store::Store;

const SIZE: Sectors = Sectors(1);

#[derive(Debug)]
pub(crate) struct WhoAmI;

/// The detail by which the backend knows its unit.
#[derive(Debug)]
struct Ours;

impl Backend for WhoAmI {
    fn add_units(&self, _table: &Resolved, layout: &mut Layout) -> Vec<String> {
        let name: Option<UnitName> = "ndp7".parse().ok();
        let Some(name) = name.filter(|name| !layout.public.contains_key(name)) else {
            return vec!["the table has its own ndp7, so that tells no machine its name".into()];
        };
        let mut unit = Unit { is_chosen_at_open: true, ..Unit::default() };
        unit.details.insert(Ours);
        layout.public.insert(name, unit);
        Vec::new()
    }

    fn size(&self, query: &SizeQuery<'_>, so_far: Option<Sectors>) -> Option<Sectors> {
        if query.unit.details.get::<Ours>().is_some() { Some(SIZE) } else { so_far }
    }

    fn resolve(&self, _open: &mut Open, export: &mut Export) -> Result<(), Halt> {
        if export.unit.details.get::<Ours>().is_some() {
            let mut sector: Vec<u8> = format!("{}\n", export.client).into_bytes();
            sector.resize(SIZE.bytes() as usize, 0);
            export.unit.store = Some(Arc::new(Memory(sector)));
        }
        Ok(())
    }
}

#[derive(Debug)]
struct Memory(Vec<u8>);

impl Store for Memory {
    fn size(&self) -> u64 {
        self.0.len() as u64
    }

    /// The poll group has checked the bounds, and lets nothing change a public unit.
    fn perform(&self, request: &Request, data: &mut [u8]) -> Result<(), Errno> {
        if request.op == Op::Read {
            let bytes = self.0.get(request.offset as usize..request.end() as usize);
            data.copy_from_slice(bytes.ok_or(Errno::EINVAL)?);
        }
        Ok(())
    }

    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        Ok(self)
    }
}
