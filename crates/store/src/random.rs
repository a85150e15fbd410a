use uuid::Uuid;

pub(crate) fn random_i64() -> i64 {
    // Each half of a UUID has fixed bits where the other has random ones.
    let (high, low) = Uuid::new_v4().as_u64_pair();
    (high ^ low).cast_signed()
}
