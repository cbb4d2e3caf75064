package jlcm

import java.nio.ByteBuffer
import java.nio.ByteOrder
import java.text.Normalizer
import java.util.concurrent.ConcurrentHashMap
import java.util.regex.Pattern

/** What the JVM cannot do alone. See native.cpp, and jlcm_text.h for what each function means. */
internal object Native {
    private val patterns = ConcurrentHashMap<String, Pattern>()

    // A desktop's JVM must be told that \s covers Unicode. Android knows, and may refuse the flag.
    private val flags = Pattern.MULTILINE or Pattern.UNIX_LINES or
        runCatching { Pattern.compile("", Pattern.UNICODE_CHARACTER_CLASS).flags() }.getOrDefault(0)

    init {
        System.loadLibrary("jlcm_android")
    }

    external fun open(folder: ByteArray): Long

    external fun close(handle: Long)

    external fun render(handle: Long, variables: ByteArray, now: Long): ByteArray

    external fun encode(handle: Long, text: ByteArray, opening: Boolean): ByteArray

    external fun decode(handle: Long, ids: IntArray): ByteArray

    /**
     * Zeros that take memory only once written. On Android, `ByteBuffer.allocateDirect` would count
     * against the heap's limit, which a KV cache can exceed.
     */
    external fun allocate(bytes: Int): ByteBuffer

    external fun free(buffer: ByteBuffer)

    @JvmStatic
    fun find(pattern: ByteArray, text: ByteArray): ByteArray {
        val compiled = patterns.computeIfAbsent(String(pattern)) { Pattern.compile(it, flags) }
        val matcher = compiled.matcher(String(text))
        val edges = mutableListOf<Int>()
        while (matcher.find()) edges += listOf(matcher.start(), matcher.end())
        val bytes = ByteBuffer.allocate(edges.size * Int.SIZE_BYTES).order(ByteOrder.nativeOrder())
        edges.forEach(bytes::putInt)
        return bytes.array()
    }

    @JvmStatic
    fun convert(form: ByteArray, text: ByteArray): ByteArray = when (val name = String(form)) {
        "lower" -> String(text).lowercase()
        "upper" -> String(text).uppercase()
        else -> Normalizer.normalize(String(text), Normalizer.Form.valueOf(name))
    }.toByteArray()
}
