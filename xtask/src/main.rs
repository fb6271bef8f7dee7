//! Development tasks. Each installs the Debian packages that it lacks, builds as whoever runs it, and
//! takes root through sudo only for what needs it.
#![forbid(unsafe_code)]

mod cargo;
mod ebpf;
mod host;
mod package;
mod released;
mod vm;

use std::ffi::OsString;
use std::process::{Command, ExitCode};

use anyhow::Result;
use cargo::Profile;
use clap::Parser;
use host::Run;

/// Development tasks of inplay
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Run a NAT router in network namespaces, and show what gets through it
    Demo,
    /// Run every test; arguments go to `cargo test`
    Test(Rest),
    BuildEbpf(ebpf::Args),
    /// Run the benchmarks; arguments go to `inplay-bench run`
    #[command(disable_help_flag = true)]
    Bench(Rest),
    /// Draw the plots of the manual; arguments go to `inplay-bench plots`
    #[command(disable_help_flag = true)]
    Plots(Rest),
    /// Compare imported rule sets with the kernel's netfilter
    #[command(disable_help_flag = true)]
    ImportOracle(Rest),
    /// Build the Debian package
    Package(package::Args),
    /// Try the package and the kernel tests on Debian's 6.1 kernel, under QEMU
    Vm(vm::Args),
}

#[derive(clap::Args)]
struct Rest {
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    args: Vec<OsString>,
}

impl Task {
    fn run(self) -> Result<()> {
        match self {
            Self::Demo => {
                host::install(host::GATEWAY_TOOLS)?;
                let built = cargo::build(Profile::Dev, &["inplay", "demo"])?;
                host::as_root(built.join("demo")).run()
            }
            Self::Test(Rest { args }) => {
                host::install(&[host::GATEWAY_TOOLS, host::TEST_TOOLS, host::HOST_TEST_TOOLS].concat())?;
                let unpacked = cargo::target_directory()?.join("tools");
                host::unpack(host::DAEMONS, &unpacked)?;
                let path = host::path_with(unpacked.join("prometheus/usr/bin"))?;
                cargo::build(Profile::Dev, &["inplay"])?;
                cargo::test_as_root(&args, &path, released::environment(Profile::Dev))
            }
            Self::Bench(Rest { args }) => {
                host::install(&[host::GATEWAY_TOOLS, host::BENCH_TOOLS].concat())?;
                let built = cargo::build(Profile::Release, &["inplay", "inplay-bench"])?;
                let release = released::environment(Profile::Release);
                host::as_root(built.join("inplay-bench")).envs(release).arg("run").args(args).run()
            }
            Self::Plots(Rest { args }) => {
                let built = cargo::build(Profile::Release, &["inplay", "inplay-bench"])?;
                Command::new(built.join("inplay-bench")).arg("plots").args(args).run()
            }
            Self::ImportOracle(Rest { args }) => {
                host::install(&[host::GATEWAY_TOOLS, host::TEST_TOOLS].concat())?;
                let built = cargo::build(Profile::Dev, &["inplay", "import-oracle"])?;
                host::as_root(built.join("import-oracle")).args(args).run()
            }
            Self::BuildEbpf(args) => args.run(),
            Self::Package(args) => args.run(),
            Self::Vm(args) => args.run(),
        }
    }
}

fn main() -> ExitCode {
    match Task::parse().run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("xtask: {error:#}");
            ExitCode::FAILURE
        }
    }
}
