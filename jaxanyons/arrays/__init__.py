"""Operations on arrays that know no physics: on the host, on devices, and under tracing."""
