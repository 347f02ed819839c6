package store

import (
	"context"
	"encoding/binary"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
)

// postgresSession holds back each statement whose answer nobody waits for, and sends it with
// the next one that is waited for. A round trip costs both sides more than a small statement does.
type postgresSession struct {
	ctx    context.Context
	conn   *pgx.Conn
	unsent pgx.Batch
}

func (s *postgresSession) transact(begin string, work func(session) error) error {
	defer func() {
		const idle = 'I'
		if s.conn.PgConn().TxStatus() != idle {
			_, _ = s.conn.Exec(s.ctx, "ROLLBACK") // If this fails, the pool closes the connection.
		}
	}()
	s.unsent.Queue(begin)
	if err := work(s); err != nil {
		return err
	}
	// The server skips all that follows a failure, so this commits everything or nothing.
	s.unsent.Queue("COMMIT")
	return s.send()
}

func (s *postgresSession) send() error {
	batch := s.unsent
	s.unsent = pgx.Batch{}
	return s.conn.SendBatch(s.ctx, &batch).Close()
}

func (s *postgresSession) exec(query string, args []any) (changed int64, err error) {
	s.unsent.Queue(query, args...).Exec(func(tag pgconn.CommandTag) error {
		changed = tag.RowsAffected()
		return nil
	})
	err = s.send()
	return changed, err
}

func (s *postgresSession) query(query string, args []any, each func([]any)) error {
	s.unsent.Queue(query, args...).Query(func(rows pgx.Rows) error {
		var values []any
		for rows.Next() {
			var err error
			if values, err = decodeRow(rows, values[:0]); err != nil {
				return err
			}
			each(values)
		}
		return rows.Err()
	})
	return s.send()
}

// decodeRow is rows.Values, without its search for the codec of each value of a usual type.
func decodeRow(rows pgx.Rows, values []any) ([]any, error) {
	fields := rows.FieldDescriptions()
	for i, raw := range rows.RawValues() {
		kind, isBinary := fields[i].DataTypeOID, fields[i].Format == pgtype.BinaryFormatCode
		switch {
		case raw == nil:
			values = append(values, nil)
		case kind == pgtype.TextOID:
			values = append(values, string(raw))
		case kind == pgtype.Int8OID && isBinary:
			values = append(values, int64(binary.BigEndian.Uint64(raw)))
		case kind == pgtype.BoolOID && isBinary:
			values = append(values, raw[0] != 0)
		case kind == pgtype.ByteaOID && isBinary:
			values = append(values, append([]byte{}, raw...))
		default:
			return rows.Values()
		}
	}
	return values, nil
}

// execMany makes one statement of an INSERT.
func (s *postgresSession) execMany(query string, rows [][]any) error {
	if valuesClause.MatchString(query) {
		insert, args := overArrays(query, rows)
		s.unsent.Queue(insert, args...)
		return nil
	}
	for _, args := range rows {
		s.unsent.Queue(query, slices.Clone(args)...)
	}
	return nil
}

func (s *postgresSession) queryMany(query string, rows [][]any, each func(int, []any)) error {
	joined, args := overArrays(query, rows)
	return s.query(joined, args, func(values []any) { each(int(values[0].(int64))-1, values[1:]) })
}

// lock waits, because the caller may read the clock next.
func (s *postgresSession) lock(ids []int64, shared bool) error {
	_, err := s.exec("SELECT count(pg_advisory_xact_lock"+sharing(shared)+"($1, id)) FROM unnest($2::int[]) id", []any{lockSpace, ids})
	return err
}

func (s *postgresSession) bulk() error {
	_, err := s.exec(spareTransaction, nil)
	return err
}

func (s *postgresSession) clockUS() (us int64, err error) {
	err = s.query("SELECT (extract(epoch FROM clock_timestamp()) * 1000000)::bigint", nil, func(values []any) { us = values[0].(int64) })
	return us, err
}

// versions is nil, because other replicas write too.
func (s *postgresSession) versions() *tableVersions { return nil }
