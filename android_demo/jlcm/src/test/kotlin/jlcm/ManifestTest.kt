package jlcm

import kotlin.test.Test
import kotlin.test.assertEquals

class ManifestTest {
    private val phone = Phone(api = 30, abi = "armeabi-v7a", ramBytes = 1800L shl 20, threads = 1)

    @Test
    fun `lists the files that the exporter wrote`() {
        val files = exported.walk().filter { it.isFile && it.name != Manifest.FILE }
        assertEquals(
            files.associate { it.relativeTo(exported).invariantSeparatorsPath to it.length() },
            manifest().files.mapValues { it.value.bytes },
        )
    }

    @Test
    fun `refuses what it cannot chat with`() {
        assertRefused("Update the app") { manifest("version" to 3) }
        assertRefused("not a bundle") { manifest("format" to "jlcm-compressed") }
        assertRefused("not a language model") { manifest("kind" to "module") }
        assertRefused("no tokenizer") { manifest("chat" to null) }
    }

    @Test
    fun `names the damage`() {
        assertRefused("not JSON") { Manifest.parse(manifestText().dropLast(9)) }
        assertRefused("damaged") { Manifest.parse("") }
        assertRefused("/decoder/context") { manifest("decoder>context" to null) }
        assertRefused("/decoder/stop_ids") { manifest("decoder>stop_ids" to "none") }
        assertRefused("not positive") { manifest("decoder>prefill_chunk" to 0) }
    }

    @Test
    fun `serves no file outside the folder`() {
        for (name in listOf("../x", "a/../../x", "/x", "..\\x", "c:x", "")) {
            assertRefused("outside") {
                manifest("files>$name" to mapOf("bytes" to 0, "sha256" to ""))
            }
        }
        assertRefused("does not list") { Bundle(exported).file("../x") }
    }

    @Test
    fun `a phone says what it lacks`() {
        phone.admit(manifest("plan>peak_bytes" to (1200 shl 20)))
        assertRefused("needs 1201 MB") { phone.admit(manifest("plan>peak_bytes" to (1201 shl 20))) }
        val large = manifest("plan>peak_bytes" to (1600 shl 20))
        assertRefused("at most 1536 MB") { phone.copy(ramBytes = 4L shl 30).admit(large) }
        phone.copy(abi = "arm64-v8a", ramBytes = 4L shl 30).admit(large)
        assertRefused("API level 31") { phone.admit(manifest("requires>android_api" to 31)) }
        assertRefused("this phone is x86") { phone.copy(abi = "x86").admit(manifest()) }
        val apple = manifest("requires" to mapOf("ios" to "18.0"))
        assertRefused("not run on Android") { phone.admit(apple) }
    }

    @Test
    fun `compares runtime versions by number`() {
        val signature = OnnxSignature(manifest("runtime>onnxruntime" to "1.23"))
        signature.admit("1.23.0")
        assertRefused("needs ONNX Runtime 1.23") { signature.admit("1.9.0") }
    }
}
