//! The nd-server program.

fn main() -> std::process::ExitCode {
    nd_server::main()
}
