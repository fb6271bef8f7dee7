fn main() -> std::process::ExitCode {
    inplay::cli::main()
}
