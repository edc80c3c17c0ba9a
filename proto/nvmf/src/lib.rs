//! The target side of NVMe over Fabrics, after NVM Express 1.3 and its TCP and RDMA transports.
//!
//! Nothing here owns a socket, a clock or a data buffer. [`tcp`] and [`rdma`] frame [`Command`]s. The first on a queue
//! is a [`Connect`]. After that a [`Controller`] answers the admin queue, and [`io`] reads the others' commands.
//!
//! ```
//! use nd_base::{Op, Request};
//! use nvmf::io::{Work, interpret};
//! use nvmf::{COMMAND_SIZE, Command, Namespace, Status};
//!
//! let mut read = Command([0; COMMAND_SIZE]);
//! read.0[0] = 0x02; // The opcode of Read.
//! read.0[40] = 8; // Its first block. The count is 0, which means one block.
//!
//! let namespace = Namespace { size: 1 << 20, is_read_only: true, identifier: 1 };
//! let work = interpret(&read, &namespace, &[0; 512]);
//! assert_eq!(work, Ok(Work::Request(Request::new(Op::Read, 4096, 512))));
//!
//! let small = Namespace { size: 4096, ..namespace };
//! assert_eq!(interpret(&read, &small, &[0; 512]), Err(Status::OUT_OF_RANGE));
//! ```
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod admin_opcode;
mod command;
mod connect;
mod controller;
mod features;
mod identify;
pub mod io;
mod limits;
mod logs;
mod page;
pub mod rdma;
mod status;
mod subsystem;
pub mod tcp;

pub use command::{COMMAND_SIZE, COMPLETION_SIZE, Command, Direction, Outcome};
pub use connect::{Connect, DISCOVERY_NQN, uuid_nqn};
pub use controller::{Controller, Verdict};
pub use identify::{Identity, Namespace};
pub use limits::{BLOCK, Fabric, MAX_TRANSFER, NAMESPACES, PORT, QUEUE_DEPTH};
pub use status::Status;
pub use subsystem::{Listener, Lookup, Subsystem, Usage};
