use std::error::Error as _;
use std::fmt::Write as _;

use tokio_postgres::error::SqlState;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Sorted by what the caller should do. It is `Clone` because one query can answer many callers.
#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    /// Try again later. A commit that ends this way may or may not have happened.
    #[error("the catalog is unavailable: {cause}")]
    Unavailable { cause: String },
    /// Postgres rolled the transaction back in favour of another. Try again now.
    #[error("the catalog rolled back a transaction that met another: {cause}")]
    Contended { cause: String },
    /// Nothing was changed. Start the operation again, under a new lease.
    #[error("this gateway's lease lapsed before the write could commit")]
    LeaseLapsed,
    /// Postgres refused the statement, or its answer made no sense. Trying again will not help.
    #[error("the catalog refused a statement: {cause}")]
    Rejected { code: Option<SqlState>, cause: String },
    #[error("the database URL cannot be used: {cause}")]
    BadUrl { cause: String },
    #[error(
        "the catalog's schema is version {found}, and this strew knows only up to {known}; run a newer strew"
    )]
    SchemaTooNew { found: i32, known: i32 },
    #[error("the catalog's schema could not be brought up to date: {cause}")]
    Migration { cause: String },
}

impl Error {
    /// Whether the same call may succeed later with nobody's help.
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Unavailable { .. } | Self::Contended { .. } | Self::LeaseLapsed)
    }

    /// Whether Postgres itself said that the transaction changed nothing.
    pub fn rolled_back(&self) -> bool {
        matches!(self, Self::Contended { .. } | Self::LeaseLapsed | Self::Rejected { code: Some(_), .. })
    }

    /// What Postgres says when a migration or a restore has replaced a type that a prepared statement names.
    pub(crate) fn may_be_stale_statement(&self) -> bool {
        let Self::Rejected { code: Some(code), .. } = self else { return false };
        matches!(code.code().get(..2), Some("0A" | "42" | "XX"))
    }
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        let Some(refusal) = error.as_db_error() else {
            let cause = with_causes(&error);
            let from_socket = error.source().is_some_and(|source| source.is::<std::io::Error>());
            return if error.is_closed() || from_socket {
                Self::Unavailable { cause }
            } else {
                Self::Rejected { code: None, cause }
            };
        };
        // The message alone: the detail may quote a row, and rows hold secrets.
        let cause = refusal.message().to_owned();
        let code = refusal.code();
        match code.code().get(..2) {
            _ if code.code() == "SW001" => Self::LeaseLapsed,
            _ if *code == SqlState::LOCK_NOT_AVAILABLE => Self::Unavailable { cause },
            // A primary that has just become a standby.
            _ if *code == SqlState::READ_ONLY_SQL_TRANSACTION => Self::Unavailable { cause },
            // Connection, resources, operator intervention, system error.
            Some("08" | "53" | "57" | "58") => Self::Unavailable { cause },
            Some("40") => Self::Contended { cause },
            _ => Self::Rejected { code: Some(code.clone()), cause },
        }
    }
}

impl From<deadpool_postgres::PoolError> for Error {
    fn from(error: deadpool_postgres::PoolError) -> Self {
        match error {
            deadpool_postgres::PoolError::Backend(error) if error.as_db_error().is_some() => error.into(),
            deadpool_postgres::PoolError::Backend(error) => Self::Unavailable { cause: with_causes(&error) },
            other => Self::Unavailable { cause: other.to_string() },
        }
    }
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::Rejected { code: None, cause: format!("a JSON value is not of the expected form: {error}") }
    }
}

pub(crate) fn with_causes(error: &dyn std::error::Error) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |&cause| cause.source()) {
        let _ = write!(text, ": {cause}");
    }
    text
}
