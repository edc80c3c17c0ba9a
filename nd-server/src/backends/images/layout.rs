//! Adds the clones, the swap and the published units to a new layout.

use super::ImageStore;
use super::line::{ImageKind, ImageLine};
use crate::model::layout::{Layout, Unit};
use nd_base::UnitName;
use partition_table::{Recipient, Resolved, Subnet, Template};
use std::collections::{BTreeMap, BTreeSet, HashMap};

/// The public units that the table has clones of.
pub(crate) fn bases(table: &Resolved) -> BTreeSet<UnitName> {
    let base = |template: Template| match template {
        Template::Clone { base, .. } => Some(base),
        Template::Swap { .. } => None,
    };
    table.clones.iter().filter_map(|clone| base(clone.template)).collect()
}

pub(super) fn add_clones(table: &Resolved, layout: &mut Layout) {
    let mut subnets: HashMap<Subnet, BTreeMap<UnitName, Unit>> = HashMap::new();
    for line in &table.clones {
        let units: Option<&mut BTreeMap<UnitName, Unit>> = match (&line.recipient, line.client) {
            (Recipient::Subnet(subnet), _) => Some(subnets.entry(*subnet).or_default()),
            (_, Some(client)) => layout.units_mut(Some(client)),
            (_, None) => None,
        };
        if let Some(units) = units {
            let mut unit = Unit { sync: line.sync, ..Unit::default() };
            unit.set_image_kind(ImageKind::Own(line.template), line.quota);
            units.insert(line.unit, unit);
        }
    }
    layout.cover(subnets);
}

/// It first freezes the live units that are to be cloned, and makes the kept clones. Returns what the operator should hear.
pub(super) fn add_published(
    images: &ImageStore,
    table: &Resolved,
    layout: &mut Layout,
) -> Vec<String> {
    let bases: BTreeSet<UnitName> = bases(table);
    let mut notes: Vec<String> = Vec::new();
    if images.outage().is_none() {
        notes.extend(bases.iter().filter_map(|base| freeze(images, layout, *base)));
    }
    if let Err(error) = images.follow(layout) {
        notes.push(error.to_string());
    }
    // A base that is not published yet is offline and not unknown, since its disk may only be late.
    let awaited = bases.into_iter().filter(|base| !layout.public.contains_key(base));
    let names: BTreeSet<UnitName> = images.published_units().into_iter().chain(awaited).collect();
    for name in names {
        let has_line: bool = layout.public.contains_key(&name);
        let unit: &mut Unit = layout.public.entry(name).or_default();
        unit.set_image_kind(ImageKind::Published { has_line }, None);
        // Those who read a generation are not affected by a swap of the live file.
        unit.epoch = 0;
    }
    notes
}

/// Publishes the live device of `base`, if it has one and no current generation. Returns what came of that.
fn freeze(images: &ImageStore, layout: &Layout, base: UnitName) -> Option<String> {
    let live = layout.public.get(&base)?.store.as_ref().filter(|_| !images.has_current(base))?;
    Some(match images.publish(base, &**live, format!("the live {base}"), |_| Ok(())) {
        Ok(number) => format!(
            "{base} is now frozen as generation {number}, for its clones: later changes to its device need `ndctl publish`"
        ),
        Err(error) => format!("the clones of {base} are offline: {error}"),
    })
}
