// The functions of Native.kt. Text crosses as bytes, because JNI's strings are not true UTF-8.
#include <jni.h>
#include <sys/mman.h>

#include <cstdlib>
#include <cstring>
#include <string>
#include <vector>

#include "jlcm_text.h"

namespace {

JavaVM *machine;
jclass native_class;

std::string to_string(JNIEnv *env, jbyteArray bytes) {
    const jsize size = env->GetArrayLength(bytes);
    std::string text(size, '\0');
    env->GetByteArrayRegion(bytes, 0, size, reinterpret_cast<jbyte *>(text.data()));
    return text;
}

// Null while an exception is pending, as one is if there is no memory for them.
jbyteArray to_bytes(JNIEnv *env, const void *data, size_t size) {
    jbyteArray bytes = env->ExceptionCheck() ? nullptr : env->NewByteArray(jsize(size));
    if (bytes) {
        env->SetByteArrayRegion(bytes, 0, jsize(size), static_cast<const jbyte *>(data));
    }
    return bytes;
}

void throw_in_java(JNIEnv *env, std::string message) {
    for (char &c : message) {
        c = c & 0x80 ? '?' : c; // ASCII is valid in JNI's encoding too.
    }
    if (!env->ExceptionCheck()) { // What a function of Native.kt threw says more.
        env->ThrowNew(env->FindClass("java/lang/IllegalStateException"), message.c_str());
    }
}

jbyteArray hand_over(JNIEnv *env, jlcm_result result) {
    if (result.failed) {
        throw_in_java(env, {static_cast<const char *>(result.data), result.size});
    }
    jbyteArray bytes = to_bytes(env, result.data, result.size);
    std::free(result.data);
    return bytes;
}

// Calls a function of Native.kt. The frame frees its references, as one text makes many calls.
jlcm_result call_back(const char *name, const char *how, size_t how_size, const char *text,
                      size_t size) {
    JNIEnv *env;
    jlcm_result result{nullptr, 0, true};
    machine->GetEnv(reinterpret_cast<void **>(&env), JNI_VERSION_1_6);
    if (env->ExceptionCheck() || env->PushLocalFrame(3) != JNI_OK) {
        return result;
    }
    jmethodID method = env->GetStaticMethodID(native_class, name, "([B[B)[B");
    jbyteArray first = to_bytes(env, how, how_size), second = to_bytes(env, text, size);
    jobject found = second ? env->CallStaticObjectMethod(native_class, method, first, second) : 0;
    if (!env->ExceptionCheck()) {
        const std::string bytes = to_string(env, static_cast<jbyteArray>(found));
        if (void *data = std::malloc(bytes.size() + 1)) {
            result = {std::memcpy(data, bytes.data(), bytes.size()), bytes.size(), false};
        }
    }
    env->PopLocalFrame(nullptr);
    return result;
}

jlcm_text *coder(jlong handle) {
    return reinterpret_cast<jlcm_text *>(handle);
}

} // namespace

extern "C" {

JNIEXPORT jint JNI_OnLoad(JavaVM *loading, void *) {
    JNIEnv *env;
    machine = loading;
    machine->GetEnv(reinterpret_cast<void **>(&env), JNI_VERSION_1_6);
    native_class = static_cast<jclass>(env->NewGlobalRef(env->FindClass("jlcm/Native")));
    jlcm_text_start({[](auto... arguments) { return call_back("find", arguments...); },
                     [](auto... arguments) { return call_back("convert", arguments...); }});
    return JNI_VERSION_1_6;
}

JNIEXPORT jlong JNICALL Java_jlcm_Native_open(JNIEnv *env, jobject, jbyteArray folder) {
    const std::string path = to_string(env, folder);
    jlcm_text *opened = nullptr;
    hand_over(env, jlcm_text_open(path.data(), path.size(), &opened));
    return reinterpret_cast<jlong>(opened);
}

JNIEXPORT void JNICALL Java_jlcm_Native_close(JNIEnv *, jobject, jlong handle) {
    jlcm_text_close(coder(handle));
}

JNIEXPORT jbyteArray JNICALL Java_jlcm_Native_render(JNIEnv *env, jobject, jlong handle,
                                                     jbyteArray variables, jlong now) {
    const std::string json = to_string(env, variables);
    return hand_over(env, jlcm_text_render(coder(handle), json.data(), json.size(), now));
}

JNIEXPORT jbyteArray JNICALL Java_jlcm_Native_encode(JNIEnv *env, jobject, jlong handle,
                                                     jbyteArray bytes, jboolean opening) {
    const std::string text = to_string(env, bytes);
    return hand_over(env, jlcm_text_encode(coder(handle), text.data(), text.size(), opening));
}

JNIEXPORT jbyteArray JNICALL Java_jlcm_Native_decode(JNIEnv *env, jobject, jlong handle,
                                                     jintArray tokens) {
    std::vector<int32_t> ids(env->GetArrayLength(tokens));
    env->GetIntArrayRegion(tokens, 0, jsize(ids.size()), ids.data());
    return hand_over(env, jlcm_text_decode(coder(handle), ids.data(), ids.size()));
}

JNIEXPORT jobject JNICALL Java_jlcm_Native_allocate(JNIEnv *env, jobject, jint bytes) {
    void *zeros = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (zeros == MAP_FAILED) {
        throw_in_java(env, "no memory for the model's state");
        return nullptr;
    }
    return env->NewDirectByteBuffer(zeros, bytes);
}

JNIEXPORT void JNICALL Java_jlcm_Native_free(JNIEnv *env, jobject, jobject buffer) {
    munmap(env->GetDirectBufferAddress(buffer), env->GetDirectBufferCapacity(buffer));
}

} // extern "C"
