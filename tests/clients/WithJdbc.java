import java.io.StringReader;
import java.math.BigDecimal;
import java.sql.BatchUpdateException;
import java.sql.Connection;
import java.sql.DatabaseMetaData;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Savepoint;
import java.sql.Statement;
import java.time.OffsetDateTime;
import java.util.Arrays;
import org.postgresql.PGConnection;
import org.postgresql.PGStatement;

/** The JDBC driver. Usage: WithJdbc.java URL basics|features */
public final class WithJdbc {
    private WithJdbc() {}

    public static void main(String[] arguments) throws Exception {
        try (Connection db = DriverManager.getConnection(arguments[0])) {
            run(db, "CREATE TABLE items (id serial PRIMARY KEY, name varchar(20) UNIQUE,"
                    + " price numeric(8, 2), sold boolean, seen timestamptz)");
            if (arguments[1].equals("basics")) {
                basics(db);
            } else {
                batches(db);
                fetches(db);
                metadata(db);
            }
        }
        System.out.println("done");
    }

    private static void basics(Connection db) throws SQLException {
        OffsetDateTime seen = OffsetDateTime.parse("2024-02-29T12:30:00Z");
        String insert = "INSERT INTO items (name, price, sold, seen) VALUES (?, ?, ?, ?)";
        try (PreparedStatement add = db.prepareStatement(insert, Statement.RETURN_GENERATED_KEYS);
                PreparedStatement find = db.prepareStatement("SELECT * FROM items WHERE id = ?")) {
            // From its fifth use, the driver names a statement and asks for binary results.
            for (int key = 1; key <= 8; key++) {
                add.setString(1, "o'clock " + key);
                add.setBigDecimal(2, new BigDecimal("12.50"));
                add.setBoolean(3, key % 2 == 0);
                add.setObject(4, seen);
                assert add.executeUpdate() == 1;
                print(add.getGeneratedKeys(), "id");
                find.setInt(1, key);
                ResultSet row = find.executeQuery();
                assert row.next() && row.getObject("seen", OffsetDateTime.class).isEqual(seen);
                print(find.executeQuery(), "name", "price", "sold");
            }
            assert find.unwrap(PGStatement.class).isUseServerPrepare();
        }
        db.setAutoCommit(false);
        run(db, "DELETE FROM items WHERE id > 2");
        Savepoint before = db.setSavepoint();
        run(db, "DELETE FROM items");
        db.rollback(before);
        db.commit();
        db.setAutoCommit(true);
        assert count(db) == 2 && db.isValid(30);
    }

    private static void batches(Connection db) throws Exception {
        db.setAutoCommit(false);
        try (PreparedStatement add = db.prepareStatement("INSERT INTO items (name) VALUES (?)")) {
            for (int key = 0; key < 300; key++) {
                add.setString(1, "item " + key);
                add.addBatch();
            }
            assert Arrays.stream(add.executeBatch()).sum() == 300;
            db.commit();
            for (String name : new String[] {"new", "item 7", "newer"}) {
                add.setString(1, name);
                add.addBatch();
            }
            try {
                add.executeBatch();
            } catch (BatchUpdateException error) {
                System.out.println(error.getSQLState() + Arrays.toString(error.getUpdateCounts()));
            }
            db.rollback();
        }
        db.setAutoCommit(true);
        db.unwrap(PGConnection.class).getCopyAPI()
                .copyIn("COPY items (name) FROM STDIN", new StringReader("copied\n"));
        assert count(db) == 301;
    }

    private static void fetches(Connection db) throws SQLException {
        db.setTransactionIsolation(Connection.TRANSACTION_REPEATABLE_READ);
        assert db.getTransactionIsolation() == Connection.TRANSACTION_REPEATABLE_READ;
        db.setAutoCommit(false);
        db.setReadOnly(true);
        try (PreparedStatement all = db.prepareStatement("SELECT id FROM items ORDER BY id")) {
            all.setFetchSize(25);
            ResultSet rows = all.executeQuery();
            for (int key = 1; key <= 300; key++) {
                assert rows.next() && rows.getInt(1) == key;
                assert key % 100 != 0 || count(db) == 301;
            }
        }
        db.commit();
        db.setReadOnly(false);
        db.setAutoCommit(true);
    }

    private static void metadata(Connection db) throws SQLException {
        run(db, "CREATE TABLE parts (item integer REFERENCES items)");
        DatabaseMetaData site = db.getMetaData();
        print(site.getTables(null, "public", "%", null), "TABLE_NAME", "TABLE_TYPE");
        print(site.getColumns(null, "public", "items", "%"), "COLUMN_NAME", "TYPE_NAME", "COLUMN_DEF");
        print(site.getPrimaryKeys(null, "public", "items"), "COLUMN_NAME", "PK_NAME");
        print(site.getImportedKeys(null, "public", "parts"), "FK_NAME", "PKTABLE_NAME");
        print(site.getIndexInfo(null, "public", "items", false, true), "INDEX_NAME", "COLUMN_NAME");
        print(site.getSchemas(), "TABLE_SCHEM");
        print(site.getFunctions(null, "pg_catalog", "md5"), "FUNCTION_NAME");
        assert site.getTypeInfo().next() && site.getSQLKeywords().contains("vacuum");
        System.out.println(db.getSchema() + site.getMaxTableNameLength());
        try (PreparedStatement find = db.prepareStatement("SELECT * FROM items WHERE price > ?")) {
            assert find.getParameterMetaData().getParameterTypeName(1).equals("numeric");
            assert find.getMetaData().isAutoIncrement(1);
            assert find.getMetaData().getTableName(2).equals("items");
        }
    }

    private static void run(Connection db, String sql) throws SQLException {
        try (Statement statement = db.createStatement()) {
            statement.execute(sql);
        }
    }

    private static int count(Connection db) throws SQLException {
        try (Statement statement = db.createStatement()) {
            ResultSet rows = statement.executeQuery("SELECT count(*) FROM items");
            return rows.next() ? rows.getInt(1) : -1;
        }
    }

    private static void print(ResultSet rows, String... columns) throws SQLException {
        while (rows.next()) {
            for (String column : columns) {
                System.out.print(rows.getObject(column) + "|");
            }
            System.out.println();
        }
    }
}
