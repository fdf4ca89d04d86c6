//! Values of composite types in Postgres's binary format: a count, then each field's type, length and bytes.

use std::error::Error;

use bytes::{Buf, BufMut, BytesMut};
use tokio_postgres::types::{FromSql, IsNull, Kind, ToSql, Type};

pub(crate) type Outcome<T> = Result<T, Box<dyn Error + Sync + Send>>;

/// `values` are the type's fields, in order.
pub(crate) fn write(ty: &Type, values: &[&dyn ToSql], out: &mut BytesMut) -> Outcome<IsNull> {
    let Kind::Composite(fields) = ty.kind() else { return Err("the type has no fields".into()) };
    out.put_i32(values.len().try_into()?);
    for (field, value) in fields.iter().zip(values) {
        out.put_u32(field.type_().oid());
        out.put_i32(-1);
        let start = out.len();
        if let IsNull::No = value.to_sql_checked(field.type_(), out)? {
            let length = i32::try_from(out.len() - start)?;
            out[start - 4..start].copy_from_slice(&length.to_be_bytes());
        }
    }
    Ok(IsNull::No)
}

/// The fields of a value that are still to be read.
pub(crate) struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    pub fn of(mut raw: &'a [u8]) -> Outcome<Self> {
        raw.try_get_i32()?;
        Ok(Self(raw))
    }

    /// Reads the next, which must be of a built-in type and not NULL.
    pub fn take<T: FromSql<'a>>(&mut self) -> Outcome<T> {
        let ty =
            Type::from_oid(self.0.try_get_u32()?).filter(T::accepts).ok_or("a field has another type")?;
        let length = self.0.try_get_i32()?.try_into()?;
        T::from_sql(&ty, self.0.split_off(..length).ok_or("a field is cut short")?)
    }
}
